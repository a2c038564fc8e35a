"""From raw samples to a clean gate: holes, spikes, clutter, gains, beams and the noise level."""
