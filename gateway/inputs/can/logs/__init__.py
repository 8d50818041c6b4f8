"""Recorded buses, recognised by their content."""
