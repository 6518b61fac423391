"""Reduced-variance Bayesian estimates under intractable likelihoods."""

import importlib
from types import ModuleType

from rvjax import _released as _released
from rvjax import datasets, latent, models, networks, priors, samplers, scores, summaries, terms
from rvjax._controls.kernel import Kernel
from rvjax._controls.neural import Neural
from rvjax._controls.penalised import Lasso, Ridge
from rvjax._controls.polynomial import Polynomial
from rvjax._core import doors as _doors
from rvjax._core.compilation import use_disk_cache
from rvjax._core.devices import use_all_cores
from rvjax._core.status import Status
from rvjax._inference.each import estimate_each
from rvjax._inference.estimate import estimate
from rvjax._inference.evidence import log_evidence
from rvjax._inference.likelihood import Likelihood, LikelihoodCheck, likelihood
from rvjax._inference.planned import tune
from rvjax._inference.recommend import Recommendation, recommend
from rvjax._inference.saving import load, save
from rvjax._inference.stages import sample, score
from rvjax._inference.surrogate import surrogate
from rvjax._inference.tuned import TunedPlan
from rvjax._result.collection import Estimates
from rvjax._result.comparison import Comparison, Evidence, compare, log_bayes_factor
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.samplers._chains import Chains

__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Comparison",
    "Estimate",
    "Estimates",
    "Evidence",
    "Kernel",
    "Lasso",
    "Likelihood",
    "LikelihoodCheck",
    "Neural",
    "Polynomial",
    "Recommendation",
    "Ridge",
    "Status",
    "TunedPlan",
    "compare",
    "datasets",
    "estimate",
    "estimate_each",
    "latent",
    "likelihood",
    "load",
    "log_bayes_factor",
    "log_evidence",
    "models",
    "networks",
    "priors",
    "recommend",
    "reduce_variance",
    "sample",
    "samplers",
    "save",
    "score",
    "scores",
    "summaries",
    "surrogate",
    "terms",
    "tune",
    "use_all_cores",
    "use_disk_cache",
]
_doors.guard(__name__)


def __getattr__(name: str) -> ModuleType:
    """`rvjax.adapters` and `rvjax.plots` load on first use."""
    if name in ("adapters", "plots"):
        return importlib.import_module(f"rvjax.{name}")
    raise AttributeError(f"module 'rvjax' has no attribute {name!r}")
