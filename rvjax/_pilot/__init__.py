"""The pilot run that measures how long simulations must be."""
