"""Notes, argument checks, array helpers and optional imports, for every layer."""
