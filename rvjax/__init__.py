"""Reduced-variance Bayesian estimates under intractable likelihoods."""

from rvjax import datasets, models, networks, priors, samplers, scores, terms
from rvjax._api import estimate, sample, score
from rvjax._controls.polynomial import Polynomial
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.samplers._chains import Chains

__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Estimate",
    "Polynomial",
    "datasets",
    "estimate",
    "models",
    "networks",
    "priors",
    "reduce_variance",
    "sample",
    "samplers",
    "score",
    "scores",
    "terms",
]
