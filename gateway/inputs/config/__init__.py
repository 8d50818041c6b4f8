"""The config's tables that say where a pack's readings come from."""
