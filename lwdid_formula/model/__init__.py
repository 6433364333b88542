"""`fit`, the defaults that depend on the data, and `Fit`."""
