"""Other expectations from the draws and scores of a result."""

import dataclasses
import itertools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from rvjax._controls.base import Control
from rvjax._core.labelled import Labelled
from rvjax._core.provenance import Provenance
from rvjax._core.reports import ModelReport, ScoreReport, as_details, read
from rvjax._core.status import Status
from rvjax._result import inheritance, views
from rvjax._result.approximate import with_allowances
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax._result.spikes import spiked_columns


def draws_of(result: Estimate) -> np.ndarray:
    if not isinstance(result, Estimate):
        raise TypeError(f"The first argument must be an Estimate, not a {type(result).__name__}.")
    return views.per_draw(result, result.draws).astype(float)


def check_smooth(result: Estimate, name: str) -> None:
    if spiked_columns(result.details) is not None:
        raise ValueError(
            f"{name} needs a posterior with a density, but a SpikeAndSlab puts mass at zero. Use summaries.couplings, "
            f"summaries.cdf or plots.forest, or fit again with a Normal in its place."
        )


def reduce_at(
    result: Estimate,
    values: Any,
    control: Control,
    names: Sequence[str] | None = None,
    bounded: bool = False,
    allows_for_lag: bool = True,
) -> Estimate:
    """The expectation of other values, shaped (chains, draws, ...), at the same draws.

    Values known to be `bounded` have a finite variance, however rare their large ones are.
    """
    draws: Any = views.per_draw(result, result.draws)
    if spiked_columns(result.details) is not None:
        draws = Labelled(
            draws, None, True, provenance=Provenance(details=as_details(read(ModelReport, result.details)))
        )
    new = reduce_variance(
        draws,
        views.per_draw(result, result.scores),
        values,
        control=control,
        weights=None if result.weights is None else views.per_draw(result, result.weights)[..., 0],
        bounds=views.bounds(result),
        has_chains=True,
    )
    new = inheritance.with_trouble_of(Provenance.of_result(result), new)
    new = dataclasses.replace(
        new,
        status=new.status & ~(Status.HEAVY_TAILS.value * bounded),
        names=new.names if names is None else tuple(names),
        parameter_names=result.parameter_names,
        notes=tuple(dict.fromkeys((*new.notes, *_notes_on_space(result)))),
        context=tuple(dict.fromkeys((*new.context, "summary"))),
        is_summary=True,
    )
    return with_allowances(new) if allows_for_lag else new


def _notes_on_space(result: Estimate) -> tuple[str, ...]:
    """Unconstrained draws may have the names of their sites, so their summaries would pass for the sites' own."""
    chosen = read(ScoreReport, result.details).is_transformed
    names = [] if chosen is None else list(itertools.compress(result.parameter_names, np.asarray(chosen)))
    note = (
        f"These summaries are of unconstrained values, such as logs, for {textwrap.shorten(', '.join(names), 100)}. "
        f"For the quantities themselves, use the result's sd and interval(), or fit again with a g."
    )
    return (note,) if names else ()
