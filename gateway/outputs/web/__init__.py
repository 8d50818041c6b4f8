"""The live page, the report, and what they show."""
