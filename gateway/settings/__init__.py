"""The config, profiles, credentials and bundled files."""
