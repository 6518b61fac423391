"""What the fluctuations of live simulations say: the likelihood's curvature, the scores' noise, and their lag.

Everything here runs in NumPy or in JAX, on a `Segment` with leading axes (steps, chains).
"""

from typing import Any, NamedTuple

import numpy as np

from rvjax._core.pytree import Array, namespace
from rvjax._pilot.segments import BURN_IN, PARTS, Segment

_USED = PARTS - BURN_IN
_MIN_OBSERVED_SHARE = 0.05  # of the information in any direction; below it, a difference of covariances is noise
# Where most information is missing, a score is noisy however well its simulations mix. Longer ones make up for so large
# a factor. Friction takes the rest, and slows only the few directions concerned.
_MAX_COST_OF_GAPS = 2


class Fluctuations(NamedTuple):
    information: Any  # Fisher's: the covariance of the statistics, less that given the observed data
    noise: Any  # the covariance of one segment's score


class Timing(NamedTuple):
    """As shares of the information in some direction."""

    noise: float  # the variance of one segment's score
    carry_over: float  # the covariance between the first and last thirds of what it averages
    carry_over_error: float


class Timings(NamedTuple):
    slowest: Timing  # in the direction that mixes most slowly
    marginal: Timing  # in those that the parameters' means depend on, averaged over the parameters


def _second_moment(rows: Any) -> Any:
    """(sources, parameters, parameters) from (steps, chains, sources, any, parameters)."""
    flat = namespace(rows).moveaxis(rows, 2, 0).reshape(rows.shape[2], -1, rows.shape[-1])
    return flat.swapaxes(1, 2) @ flat / flat.shape[1]


def _whitening(covariance: Any) -> Any:
    """Columns along which the variance is one. Those of directions that never vary are zero."""
    xp = namespace(covariance)
    sd = xp.sqrt(xp.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    values, vectors = xp.linalg.eigh(covariance / xp.outer(sd, sd))
    varies = values > max(1e-9, 16 * np.finfo(values.dtype).eps)
    return vectors / xp.sqrt(xp.where(varies, values, np.inf)) / sd[:, None]


def _combine(covariances: Any, noises: Any) -> Fluctuations:
    xp, information = namespace(covariances), covariances[0]
    if len(covariances) == 2:
        white = _whitening(information)
        missing, vectors = xp.linalg.eigh(white.T @ covariances[1] @ white)
        root = information @ white @ vectors
        information = root * xp.maximum(1 - missing, _MIN_OBSERVED_SHARE) @ root.T
    return Fluctuations(information, noises.sum(0))


def _about_their_mean(rows: Array) -> Any:
    """The used parts, less the mean over chains at each time. That removes any transient which they share."""
    used, chains = rows.astype(float)[..., BURN_IN:, :], rows.shape[1]
    return (used - used.mean(1, keepdims=True)) * (chains / (chains - 1)) ** 0.5


def between_chains(segments: Segment) -> Fluctuations:
    """For chains that all have the same theta."""
    means, lasts = map(_about_their_mean, (segments.means, segments.lasts))
    return _combine(_second_moment(lasts), _second_moment(means.mean(3, keepdims=True)))


def within_segments(segments: Segment) -> Fluctuations:
    """For chains that each have their own theta, averaged over those."""
    xp = namespace(segments)
    means, lasts = (rows.astype(float)[..., BURN_IN:, :] for rows in (segments.means, segments.lasts))
    halves = means.reshape(*means.shape[:3], 2, _USED // 2, -1).mean(4)
    # For independent parts, both are the variance of the mean. Autocorrelation lowers the second about twice as
    # much as the first, so they extrapolate.
    coarse = _second_moment(xp.diff(halves, axis=3)) / 4
    fine = _second_moment(xp.diff(means, axis=3)) / (2 * _USED)
    noises = 2 * coarse - fine
    within = _second_moment(lasts - means.mean(3, keepdims=True))
    return _combine(within + coarse, noises)


def blend(new: Any, old: Any, count: Any, worth: int) -> Any:
    """A precision from `count` segments, with the last estimate counted as half of `worth` of them, or of its size.

    That keeps a statistic that happened not to vary from having no curvature.
    """
    trust = 1 / (1 + max(len(new), worth) / (2 * count))
    return trust * new + (1 - trust) * old


def time_segments(segments: Segment, covariance: Any, information: Any) -> Timings:
    """For chains that all have the same theta, given the posterior's covariance and the likelihood's information.

    Half of the chains pick the slowest direction and the other half measure it, or the noisiest would pass for it.
    """
    means, lasts = map(_about_their_mean, (segments.means, segments.lasts))
    xp, slow = namespace(segments), []
    for own_means, own_lasts in zip(xp.moveaxis(means, 2, 0), xp.moveaxis(lasts, 2, 0), strict=True):
        varies = own_lasts[:, ::2].any() & own_lasts[:, 1::2].any()
        halves = [
            own_means[:, half::2] @ _slow_directions(own_lasts[:, 1 - half :: 2], own_lasts[:, half::2])
            for half in range(2)
        ]
        slow += [xp.stack(_time(part)) for part in xp.split(varies * xp.concatenate(halves, axis=1), 2, axis=-1)]
    slowest = xp.stack(slow)[xp.stack(slow)[:, 0].argmax()]
    # Only the part of a variance that the data account for: a bound narrows the posterior at its mode, not its tail.
    of_data = xp.maximum(xp.diag(covariance @ information @ covariance), _MIN_OBSERVED_SHARE * covariance.diagonal())
    if means.shape[2] == 2:
        complete = xp.diag(covariance @ _second_moment(lasts)[0] @ covariance)
        of_data = xp.maximum(of_data, complete / _MAX_COST_OF_GAPS)
    return Timings(Timing(*slowest), _time(means.sum(2) @ (covariance / xp.sqrt(of_data))))


def _slow_directions(picking: Any, measuring: Any) -> Any:
    """Two columns, the slowest combination and the slowest single statistic, of unit variance in `measuring`."""
    xp, size = namespace(picking), picking.shape[-1]
    rows, early, late = (part.reshape(-1, size) for part in (picking, picking[:, :, :-1], picking[:, :, 1:]))
    covariance, lagged = rows.T @ rows / len(rows), (early.T @ late + late.T @ early) / (2 * len(early))
    white, variances = _whitening(covariance), covariance.diagonal()
    single = xp.argmax(xp.where(variances > 0, lagged.diagonal() / xp.where(variances > 0, variances, 1), -1))
    lagged_white = white.T @ lagged @ white - 2 * xp.diag(~white.any(0))  # a column of zeros is never the slowest
    directions = xp.stack([white @ xp.linalg.eigh(lagged_white)[1][:, -1], xp.eye(size)[single]], 1)
    spread = xp.sqrt(((measuring @ directions) ** 2).mean((0, 1, 2)))
    return directions / xp.where(spread > 0, spread, 1)


def _time(means: Any) -> Timing:
    """From standardised means, (steps, chains, parts, directions)."""
    products = (means[:, :, : _USED // 3].mean(2) * means[:, :, -_USED // 3 :].mean(2)).mean(-1)
    return Timing((means.mean(2) ** 2).mean(), products.mean(), products.std() / products.size**0.5)


def slowness(near: Any, far: Any) -> Any:
    """How much of the statistics' change over a segment is still to come after one part, at worst.

    `near` and `far` are squared changes over one part and over all the used ones, (steps, chains, directions).
    It is 0 for independent parts and 0.8 for a random walk. Three standard errors are taken off.
    """
    xp = namespace(near)
    near, far = (rows.reshape(-1, rows.shape[-1]).astype(float) for rows in (near, far))
    scale = xp.maximum(far.mean(0), 1e-30)
    ratio = near.mean(0) / scale
    error = (near - ratio * far).std(0) / scale / len(near) ** 0.5
    return xp.where(far.any(0), 1 - ratio - 3 * error, 0).max()
