"""Reduced-variance posterior summaries other than means, each with an mcse.

Every function takes an `Estimate`, and most return one whose `mean` is the summary. They reuse its draws
and scores, so nothing is simulated. Parameters are flattened, in the order of `parameter_names`.
"""

from rvjax._core import doors as _doors
from rvjax._result.couplings import Couplings
from rvjax.summaries._items import centrality, couplings, differences
from rvjax.summaries._nested import savage_dickey
from rvjax.summaries._posterior import cdf, covariance, density, probability, quantiles, sd
from rvjax.summaries._sensitivity import derivatives, sensitivity

__all__ = [
    "Couplings",
    "cdf",
    "centrality",
    "couplings",
    "covariance",
    "density",
    "derivatives",
    "differences",
    "probability",
    "quantiles",
    "savage_dickey",
    "sd",
    "sensitivity",
]
_doors.guard(__name__)
