"""Which samples to believe: holes, spikes, dead elements and clutter. It fits no weather."""
