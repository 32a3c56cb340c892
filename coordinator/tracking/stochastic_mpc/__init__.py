"""The stochastic model predictive control of storage and generators: Cominesi et al. (2018)."""
