"""The radar and its physics."""
