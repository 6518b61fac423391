"""Lattice models and their simulators."""
