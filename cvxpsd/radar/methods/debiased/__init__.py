"""Any penalty, inside a likelihood loop."""
