"""From terms to linear operators and proximal steps, as in ProxImaL (Heide et al. 2016)."""
