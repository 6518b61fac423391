"""The exponential random graph model and its simulators."""
