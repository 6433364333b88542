"""Summaries, plots and exports. Nothing here computes a statistic."""
