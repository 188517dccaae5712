"""Non-Cartesian trajectories, on plain arrays. A path is one readout's positions: (sample, kx and ky)."""
