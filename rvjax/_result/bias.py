"""Judges whether the simulations were long enough for the error bar that a result reports."""

from rvjax._core.pytree import Array, Number, namespace, numpy_promotion
from rvjax._core.status import Status
from rvjax._result import diagnostics, views
from rvjax._result.estimate import Estimate


def _clear_move(full: Estimate, halved: Estimate, field: str) -> Array:
    """The mean difference of two series, or 0 where it is within four standard errors."""
    difference = views.per_draw(halved, getattr(halved, field)) - views.per_draw(full, getattr(full, field))
    weights = views.weights(full)
    move = (weights * difference).mean((0, 1))
    is_clear = move**2 > 16 * diagnostics.variance_of_mean(weights * (difference - move))
    return namespace(move).where(is_clear, abs(move), 0)


@numpy_promotion()
def judge_halving(full: Estimate, halved: Estimate) -> tuple[Array, Array]:
    """With the same simulations at half their length: each mean's harmful move in sds, and whether they are too short.

    Bias decays at least geometrically in a simulator that mixes, so what is left at full length is
    taken to be at most a quarter of that move.
    """
    xp, table = namespace(full), views.columns(full)
    move = _clear_move(full, halved, "controlled")
    move = xp.where(move / 4 > table["mcse"], move / xp.maximum(table["sd"], 1e-30), 0)
    # Once the controls are dropped, only the scores themselves can show it.
    is_mismatched = (xp.asarray(full.status) & Status.SCORE_MISMATCH.value) > 0
    return move, move.any() | (is_mismatched & _clear_move(full, halved, "scores").any())


def exceeds_mcse(result: Estimate, bias_in_sd: Number) -> Array:
    """A score bias of b standard deviations moves a posterior mean by about b posterior sd."""
    table = views.columns(result)
    return (bias_in_sd * table["sd"] > table["mcse"]).any()
