"""Judges whether the simulations were long enough for the error bar that a result reports."""

import numpy as np

from rvjax._result import diagnostics, views
from rvjax._result.estimate import Estimate


def _clear_move(full: np.ndarray, halved: np.ndarray) -> np.ndarray:
    """The mean difference of two series, or 0 where it is within four standard errors."""
    difference = halved - full
    move = difference.mean((0, 1), dtype=float)
    return np.where(move**2 > 16 * diagnostics.variance_of_mean(difference - move), np.abs(move), 0)


def halving_move(full: Estimate, halved: Estimate) -> np.ndarray:
    """How far each mean moves, in sds, when the same simulations are cut to half their length. 0 if that is harmless.

    Bias decays at least geometrically in a simulator that mixes, so what is left at full length is
    taken to be at most a quarter of that move.
    """
    table, move = (
        views.columns(full),
        _clear_move(views.per_draw(full, full.controlled), views.per_draw(halved, halved.controlled)),
    )
    return np.where(move / 4 > table["mcse"], move / np.maximum(table["sd"], 1e-30), 0)


def scores_move(full: Estimate, halved: Estimate) -> bool:
    """Whether halving moves the scores themselves, which is all there is to see once the controls are dropped."""
    return bool(_clear_move(views.per_draw(full, full.scores), views.per_draw(halved, halved.scores)).any())


def exceeds_mcse(result: Estimate, bias_in_sd: float) -> bool:
    """A score bias of b standard deviations moves a posterior mean by about b posterior sd."""
    table = views.columns(result)
    return bool((bias_in_sd * table["sd"] > table["mcse"]).any())
