"""The methods that `estimate` offers. table.py lists them."""
