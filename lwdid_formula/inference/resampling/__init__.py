"""Randomization inference and two bootstraps."""
