"""Plots. Each returns a Matplotlib figure. Most have a panel for each quantity: the first 12, or those in `names`."""

from rvjax._core import doors as _doors
from rvjax.plots._groups import groups
from rvjax.plots._items import centrality, couplings
from rvjax.plots._latent import bands
from rvjax.plots._networks import goodness_of_fit
from rvjax.plots._posterior import density, forest, pairs
from rvjax.plots._reduction import running_mean, trace, variance_reduction

__all__ = [
    "bands",
    "centrality",
    "couplings",
    "density",
    "forest",
    "goodness_of_fit",
    "groups",
    "pairs",
    "running_mean",
    "trace",
    "variance_reduction",
]
_doors.guard(__name__)
