"""Samplers for a prior with spikes: `exact` where the likelihood can be evaluated, and `simulated` for `Langevin`."""
