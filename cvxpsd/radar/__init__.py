"""The radar processor. It is built on the modelling layer, which imports nothing from here."""
