"""Samplers, for the `sampler` argument of `estimate` and `sample`."""

from rvjax.samplers._exchange import Exchange

__all__ = ["Exchange"]
