"""Adds to a run's result what is known of the simulated likelihoods in its density."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import float_dtype, namespace
from rvjax._core.reports import Finding, LikelihoodReport
from rvjax._core.status import MAX_OUTSIDE_SHARE, Status, flag_if
from rvjax._pooling.watching import find_likelihoods
from rvjax._result import views
from rvjax._result.approximate import with_allowances
from rvjax._result.estimate import Estimate
from rvjax.adapters._runs import at_each_draw


def with_likelihoods(
    result: Estimate, log_density: Callable[[Any], Any], gradient: Callable[..., Any] = jax.grad
) -> Estimate:
    """Their errors enter the mcse, and draws outside their regions are trouble. `log_density` takes one draw."""
    leading = views.grid(result)[not result.has_chains :]
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[len(leading) :], float_dtype()), result.draws)
    if (found := find_likelihoods(log_density, one, gradient)) is None:
        return result
    effects = [views.per_draw(result, part) for part in at_each_draw(found[0], result.draws, leading)]
    xp, (shifts, *flags) = namespace(effects), effects
    weight, outside, troubled = (
        (xp.abs(flag) * xp.asarray(views.weights(result), flag.dtype)).mean((0, 1)) for flag in flags
    )
    share = (outside / xp.maximum(weight, np.finfo(weight.dtype).tiny)).max()
    status = flag_if(share > MAX_OUTSIDE_SHARE, Status.OUTSIDE_REGION)
    status |= flag_if(troubled.any(), Status.DOUBTFUL_LIKELIHOOD)
    result = Finding(status, LikelihoodReport(likelihood_shifts=shifts, outside_share=share)).added_to(result)
    return with_allowances(dataclasses.replace(result, notes=result.notes + found[1]))
