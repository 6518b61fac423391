"""Stochastic differential equations, their bridges and their grids."""
