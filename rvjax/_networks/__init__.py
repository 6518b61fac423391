"""Reads networks from NetworkX, igraph, NumPy, SciPy and pandas, without importing any of them."""
