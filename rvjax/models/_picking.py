"""Picks the posterior draws that predictions are made at, by their weights and with their warnings."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from rvjax._core import labelled
from rvjax._core.checks import as_finite
from rvjax._core.messages import Findings, messages, warn_caller
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array, namespace
from rvjax._core.status import OF_G, Status
from rvjax.models._base import Model
from rvjax.models._support import as_grid

# These concern a result's `g` and control variates, which a prediction does not use.
_NOT_OF_DRAWS = OF_G | (Status.NO_SCORE | Status.UNDECLARED_BOUND).value


class Trouble(NamedTuple):
    """What is wrong with some draws."""

    texts: tuple[str, ...] = ()
    status: Array | int | None = None  # where it was traced, and so could not be put into words


class Posterior(NamedTuple):
    rows: Array  # (draws, parameters)
    weights: Array | None
    trouble: Trouble


def read_posterior(model: Model, draws: Any, traced: bool = False) -> Posterior:
    """From a result, labelled draws or bare values. A dict of numbers is one draw."""
    if isinstance(draws, dict) and not any(map(np.ndim, draws.values())):
        draws = {name: as_finite(name, value)[None] for name, value in draws.items()}
    found = labelled.read("draws", draws, only=model.parameter_names)
    rows = as_grid(model, found or draws, traced)[0].reshape(-1, len(model.parameter_names))
    if found is None:
        return Posterior(rows, None, Trouble())
    weights = None if found.weights is None else as_finite("The weights", found.weights).reshape(-1)
    return Posterior(rows, weights, _trouble(draws, found.provenance or Provenance()))


def _trouble(draws: Any, source: Provenance) -> Trouble:
    status = source.status & ~_NOT_OF_DRAWS
    if namespace(status) is not np:
        return Trouble(source.notes, status)
    if labelled.is_result(draws):  # it has more figures to quote
        return Trouble(dataclasses.replace(draws, status=status).warnings)
    return Trouble(source.notes + messages(int(status), Findings(source.details, source.context)))


def pass_on(trouble: Trouble) -> None:
    """Arrays taken from a prediction carry no warnings, so the caller is told too."""
    for text in trouble.texts:
        warn_caller(f"The draws came with a warning. {text}")
