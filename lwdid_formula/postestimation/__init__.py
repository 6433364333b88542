"""Estimates and tables that start from a `Fit`."""
