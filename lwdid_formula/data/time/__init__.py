"""Periods, dates of adoption and seasons, placed on one calendar."""
