"""The circuit model of a cell, and what is known of it before any learning."""
