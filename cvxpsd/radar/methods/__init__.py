"""From one gate to its spectra."""
