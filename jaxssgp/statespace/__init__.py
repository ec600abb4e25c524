"""Linear-Gaussian state-space models: their algebra, their steps and their discretisation."""
