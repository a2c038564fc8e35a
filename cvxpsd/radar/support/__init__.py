"""The radar processor's helpers that know nothing of radars: batches, SIMD, units and text."""
