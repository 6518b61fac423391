"""Judges whether the simulations were long enough for the error bar that a result reports."""

import numpy as np

from rvjax._core.status import Status
from rvjax._result import diagnostics, views
from rvjax._result.estimate import Estimate


def _clear_move(full: Estimate, halved: Estimate, field: str) -> np.ndarray:
    """The mean difference of two series, or 0 where it is within four standard errors."""
    difference = views.per_draw(halved, getattr(halved, field)) - views.per_draw(full, getattr(full, field))
    weights = views.weights(full)
    move = (weights * difference).mean((0, 1))
    return np.where(move**2 > 16 * diagnostics.variance_of_mean(weights * (difference - move)), np.abs(move), 0)


def judge_halving(full: Estimate, halved: Estimate) -> tuple[np.ndarray, bool]:
    """With the same simulations at half their length: each mean's harmful move in sds, and whether they are too short.

    Bias decays at least geometrically in a simulator that mixes, so what is left at full length is
    taken to be at most a quarter of that move.
    """
    table = views.columns(full)
    move = _clear_move(full, halved, "controlled")
    move = np.where(move / 4 > table["mcse"], move / np.maximum(table["sd"], 1e-30), 0)
    # Once the controls are dropped, only the scores themselves can show it.
    in_scores = int(full.status) & Status.SCORE_MISMATCH and _clear_move(full, halved, "scores").any()
    return move, bool(move.any() or in_scores)


def exceeds_mcse(result: Estimate, bias_in_sd: float) -> bool:
    """A score bias of b standard deviations moves a posterior mean by about b posterior sd."""
    table = views.columns(result)
    return bool((bias_in_sd * table["sd"] > table["mcse"]).any())
