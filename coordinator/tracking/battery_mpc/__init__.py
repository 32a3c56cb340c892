"""The ten-second model predictive control of a battery: Sossan et al. (2016)."""
