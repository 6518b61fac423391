"""Exponential random graph models: networks, terms, formulas and simulators."""
