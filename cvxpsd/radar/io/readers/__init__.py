"""From a file to I/Q."""
