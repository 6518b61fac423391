"""The evidence that quantities are not zero, from draws that sometimes are."""

import numpy as np

from rvjax._controls.polynomial import Polynomial
from rvjax._core.reports import CheckReport, read
from rvjax._result.estimate import Estimate
from rvjax.summaries._reducing import reduce_at

_UNSEEN = 3  # an event that n independent draws never show has a probability under 3 / n, at 95% confidence
_RESOLVED = 3  # Monte Carlo errors between a probability and 0 or 1, from which its odds are quoted
_SWITCHING = 0.05  # the least probability of either state, for an indicator to show how fast indicators mix


def inclusion(
    result: Estimate, values: np.ndarray, prior: np.ndarray, names: list[str]
) -> tuple[dict[str, np.ndarray], tuple[str, ...]]:
    """The columns of `Couplings`, and any warnings. `prior` holds the prior probabilities."""
    found = reduce_at(result, values != 0, Polynomial(), [f"the inclusion of {name}" for name in names], bounded=True)
    chances, error = np.clip(np.asarray(found.mean, float), 0, 1), np.asarray(found.mcse, float)
    rarer = np.minimum(chances, 1 - chances)

    switches = rarer > _SWITCHING
    counts = (np.asarray(found.sd)[switches] / np.asarray(found.plain_mcse)[switches]) ** 2
    slowest = np.asarray(read(CheckReport, result.details).effective_draws).min(initial=values[..., 0].size)
    effective = counts.min(initial=slowest)
    is_bound = rarer < np.maximum(_RESOLVED * error, _UNSEEN / effective)
    rarer = np.where(is_bound, np.minimum(np.maximum(rarer + 2 * error, _UNSEEN / effective), 0.5), rarer)
    factor = (rarer / (1 - rarer)) ** np.where(chances < 0.5, 1, -1) * (1 - prior) / prior
    # Under a lopsided prior, a bound on the odds may not even say which way the evidence points.
    factor = np.where(is_bound, np.where(chances < 0.5, np.minimum(factor, 1), np.maximum(factor, 1)), factor)
    columns = {
        "inclusion": chances,
        "inclusion_mcse": np.maximum(error, is_bound / effective),
        "bayes_factor": factor,
        "bayes_factor_mcse": np.where(is_bound, np.nan, factor * error / (rarer * (1 - rarer))),
        "is_bound": is_bound,
    }
    return columns, found.warnings if int(found.status) & ~int(result.status) else ()
