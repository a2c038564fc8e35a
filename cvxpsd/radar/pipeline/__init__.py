"""The second door: from recordings to labelled spectra."""
