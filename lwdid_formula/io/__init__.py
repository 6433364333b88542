"""From files and query engines to a frame."""
