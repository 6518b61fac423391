"""Draws that are sometimes exactly zero, under a prior with spikes.

Stein's identity holds inside each slab, and not across a spike. So a control may use only the derivatives in those
parameters that are not zero at the draw.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from rvjax._controls.base import Control, Problem
from rvjax._core.pytree import Array
from rvjax._core.reports import ModelReport, read

_LEAST_SHARE = 0.05  # of the draws in a slab. The few of a rarer one would each decide their own fit


def spiked_columns(details: Mapping[str, Any]) -> Array | None:
    """For each parameter, whether it has a spike. None if none has."""
    chances = read(ModelReport, details).prior_inclusion
    return None if chances is None else chances < 1


def check_for_spikes(control: Control) -> None:
    if not control.takes_slopes:
        raise ValueError(f"{type(control).__name__} is not valid across a SpikeAndSlab. Use Polynomial() or Lasso().")


def within_slabs(problem: Problem, spiked: Array) -> Problem:
    is_inside = (problem.draws != 0) | ~spiked[None]
    is_used = is_inside & (is_inside.mean(0, keepdims=True) >= _LEAST_SHARE)
    return problem._replace(scores=jnp.where(is_used, problem.scores, 0), slopes=is_used.astype(problem.draws.dtype))
