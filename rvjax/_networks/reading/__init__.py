"""From other libraries' graphs, matrices and tables to a `Network`."""
