"""Simulated echoes, and the flaws of a real radar."""
