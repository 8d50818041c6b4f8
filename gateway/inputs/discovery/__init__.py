"""Working out a pack's configuration from its DBC and a log."""
