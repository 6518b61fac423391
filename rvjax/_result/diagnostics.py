"""Monte Carlo errors and checks, for series shaped (chains, draws, any).

They run in NumPy or in JAX, whichever the series is in: the status must be computable under `jit`.
"""

import math

import jax
import numpy as np

from rvjax._core.pytree import Array, namespace

_MAX_LENGTH = 512  # longer chains are summed in batches first, which keeps their long-run variance


def variance_of_mean(centred: Array) -> Array:
    """Geyer's initial monotone sequence estimate, for a series with overall mean zero.

    Chains are not centred one by one, so their disagreement counts as autocorrelation.
    """
    xp, (chains, draws, size) = namespace(centred), centred.shape
    batch = -(-draws // _MAX_LENGTH)
    whole = draws - draws % batch
    sums = centred[:, :whole].reshape(chains, -1, batch, size).sum(2)
    if whole < draws:
        sums = xp.concatenate([sums, centred[:, whole:].sum(1, keepdims=True)], axis=1)
    length = sums.shape[1] + sums.shape[1] % 2
    padded = 2 ** math.ceil(math.log2(2 * length))
    spectrum = xp.fft.rfft(xp.moveaxis(sums, 2, 0) / (chains * draws), padded)
    products = xp.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(1), padded)[:, :length]
    pairs = xp.maximum(products.reshape(size, -1, 2).sum(2), 0)
    pairs = np.minimum.accumulate(pairs, axis=1) if xp is np else jax.lax.cummin(pairs, axis=1)
    # Antithetic chains can beat independent draws, but an estimate far below them is noise.
    return xp.maximum(2 * pairs.sum(1) - products[:, 0], products[:, 0] / max(1, math.log10(chains * draws)))


def split_rhat(centred: Array) -> Array:
    """The larger split R-hat of the series and of its distance from the mean. 1 for a constant."""
    centred = centred[:, :: max(1, centred.shape[1] // 4096)]  # more draws would hardly change it
    xp, half = namespace(centred), centred.shape[1] // 2
    if half < 2:
        return xp.ones(centred.shape[2], centred.dtype)
    halves = centred[:, centred.shape[1] % 2 :].reshape(2 * len(centred), half, -1)
    squares, means = (halves**2).mean(1), xp.stack([halves.mean(1), xp.abs(halves).mean(1)])
    within, between = (squares[None] - means**2).mean(1) * half / (half - 1), means.var(1, ddof=1)
    # A statistic with two values has a nearly constant distance, whose R-hat would be noise.
    within = xp.maximum(xp.maximum(within, within[:1] / 10), between * 1e-12)
    ratio = xp.where(between > 0, between / xp.where(between > 0, within, 1), 1 / half)
    return xp.sqrt((half - 1) / half + ratio).max(0)


def is_stuck(draws: Array) -> Array:
    """Whether a chain took under 1% of its steps in some parameter, or nothing varies at all."""
    constant = (draws == draws[:1, :1]).all((0, 1)).any()
    if draws.shape[1] < 20:
        return constant
    moves = (draws[:, 1:] != draws[:, :-1]).sum(1)
    # One of many short chains may sit still by chance.
    stuck = moves < max(1, draws.shape[1] // 100)
    return constant | (stuck.sum(0) > (0 if draws.shape[1] >= 200 else len(draws) // 10)).any()
