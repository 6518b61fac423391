"""Helpers that every layer may import. They import nothing else from rvjax."""
