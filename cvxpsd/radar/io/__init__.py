"""A small reader for each format, and the writers."""
