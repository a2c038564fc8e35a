"""Helpers that know nothing of spectra or radars."""
