"""Picks the posterior draws that predictions are made at, by their weights and with their warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rvjax._core.messages import warn_caller
from rvjax._core.pytree import Array, namespace
from rvjax._core.status import Status

# These concern a result's `g` and control variates, which a prediction does not use.
_NOT_OF_DRAWS = Status.HEAVY_TAILS | Status.OVERFITTED | Status.INVALID_CONTROL | Status.TARGET_MISSED
_NOT_OF_DRAWS |= Status.NO_SCORE | Status.UNDECLARED_BOUND


class Trouble(NamedTuple):
    """What is wrong with some draws."""

    texts: tuple[str, ...] = ()
    status: Array = None  # where it was traced, and so could not be put into words


def _is_result(draws: Any) -> bool:
    return hasattr(draws, "parameter_names") and hasattr(draws, "status")


def trouble_of(draws: Any, is_traced: bool = False) -> Trouble:
    """That of a result of `estimate` or `sample`. Bare values have none."""
    if not _is_result(draws):
        return Trouble()
    status = draws.status & ~_NOT_OF_DRAWS.value
    return Trouble(draws.notes, status) if is_traced else Trouble(dataclasses.replace(draws, status=status).warnings)


def pass_on(trouble: Trouble) -> None:
    """Arrays taken from a prediction carry no warnings, so the caller is told too."""
    for text in trouble.texts:
        warn_caller(f"The draws came with a warning. {text}")


def weights_of(draws: Any) -> Array | None:
    """One for each row of `as_rows`."""
    weights = getattr(draws, "weights", None) if _is_result(draws) else None
    return None if weights is None else weights.reshape(-1)


def resample(weights: Array, count: int, offset: Array) -> Array:
    """Row numbers by systematic resampling, which keeps them in order and evenly spread. `offset` is uniform."""
    xp = namespace(weights, offset)
    totals = xp.cumsum(np.asarray(weights, float) if xp is np else weights)
    # Searching from the left for points in (0, total] never finds a row of no weight.
    return xp.searchsorted(totals, (np.arange(1, count + 1) - offset) / count * totals[-1])
