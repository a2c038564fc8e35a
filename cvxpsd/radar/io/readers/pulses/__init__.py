"""Streams of pulses, as weather radars record them, and the rays that are cut from them."""
