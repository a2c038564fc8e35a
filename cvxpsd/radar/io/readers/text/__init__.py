"""Delimited text: `cells` reads numbers, `table` finds the columns, and `series` the I/Q."""
