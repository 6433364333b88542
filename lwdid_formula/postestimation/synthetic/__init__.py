"""Synthetic difference-in-differences and synthetic control, on a fit's panel."""
