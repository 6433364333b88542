"""From a frame to a checked `Panel`."""
