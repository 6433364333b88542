"""Polars, Arrow, DuckDB and Spark, which do the work so that only the panel returns."""
