"""Filters, one strategy in each file. `base.py` has their role, and `series.py` what they may ask of a model."""
