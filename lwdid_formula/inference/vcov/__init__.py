"""The variance estimators: how the cells' estimates vary together."""
