"""Covariances, aggregation, tests and resampling."""
