"""Deterministic log-likelihoods from simulations, and the posteriors that are built on them."""
