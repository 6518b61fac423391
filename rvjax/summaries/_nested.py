"""Bayes factors for nested models from one fit, by the Savage-Dickey ratio."""

import math

import numpy as np

from rvjax._core.checks import as_finite
from rvjax._result import views
from rvjax._result.comparison import Evidence
from rvjax._result.estimate import Estimate
from rvjax.models._base import Model, check_model
from rvjax.summaries._posterior import density
from rvjax.summaries._reducing import draws_of

_FEWEST_BEYOND = 30  # draws, without which the density there is a guess
_MAX_RELATIVE_ERROR = 0.5


def savage_dickey(result: Estimate, model: Model, name: str, value: float = 0.0) -> Evidence:
    """The log Bayes factor of `model` over the same with one parameter fixed. Positive values favour keeping it.

    The smaller model's prior is this one's, given that value.

    Args:
        result: The estimate of `model`.
        model: Its prior must be normalised.
        name: The parameter's.
        value: At which it is fixed. It must lie inside the prior's support.
    """
    draws = draws_of(result)
    check_model(model)
    if result.parameter_names != model.parameter_names or result.is_unconstrained:
        raise ValueError(f"The result is not of this model's parameters, {model.parameter_names}. Pass its own fit.")
    if not isinstance(name, str) or name not in model.parameter_names:
        raise ValueError(
            f"name must be one of {model.parameter_names}, not {name!r}. To fix several at once, compare the two "
            f"models by rvjax.log_evidence."
        )
    place, value = model.parameter_names.index(name), float(as_finite("value", value))
    low, high = (float(bound[place]) for bound in model.box())
    if not low < value < high:
        raise ValueError(f"value must lie strictly between {low:g} and {high:g}. At a bound, use rvjax.log_evidence.")
    if (prior := model.prior.log_marginal(place, value, draws.shape[2])) is None:
        raise ValueError(
            f"The prior's marginal density of {name} is not known. Use a normalised prior from rvjax.priors or SciPy, "
            f"or a list with one for each parameter."
        )
    own, weights = draws[..., place].ravel(), views.weights(result).ravel()
    if min(weights[own < value].sum(), weights[own > value].sum()) >= _FEWEST_BEYOND:
        found = density(result, [value], names=[name])
        height, error = np.asarray(found.mean).item(), np.asarray(found.mcse).item()
        if error < _MAX_RELATIVE_ERROR * height:
            return Evidence(prior - math.log(height), error / height, found.warnings)
    mean = np.average(own, weights=weights)
    sd = np.average((own - mean) ** 2, weights=weights) ** 0.5
    fall = ((value - mean) / sd) ** 2 / 2
    doubt = (
        f"Too few draws lie near {name} = {value:g}, so this takes the posterior to be normal, and is only a rough "
        f"guide. For a figure to quote, compare the two models by rvjax.log_evidence."
    )
    guess = prior + math.log(sd * (2 * math.pi) ** 0.5) + fall
    return Evidence(float(guess), float(max(fall / 2, 1)), (doubt, *result.warnings))
