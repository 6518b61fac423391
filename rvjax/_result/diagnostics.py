"""Monte Carlo errors and checks, for series shaped (chains, draws, any).

They run in NumPy or in JAX, whichever the series is in: the status must be computable under `jit`.
"""

import math

import jax
import numpy as np

from rvjax._core import allowances
from rvjax._core.pytree import Array, namespace

_MAX_LENGTH = 512  # longer chains are summed in batches first, which keeps their long-run variance
_SUPERCHAINS = 8  # with their halves, enough groups for a steady variance between them
_MEMORY_ERRORS = 3.5  # standard errors of Fisher's z: one false alarm in 4,000


def variance_of_mean(centred: Array) -> Array:
    """Geyer's initial monotone sequence estimate, for a series with overall mean zero.

    Chains are not centred one by one, so their disagreement counts as autocorrelation.
    """
    xp = namespace(centred)
    chains, draws, size = centred.shape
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


def widening(centred: Array) -> Array:
    """A factor of 1 to 3 on the variance of the mean. When a few batches hold that variance, it is ill measured."""
    xp = namespace(centred)
    rows = centred.reshape(-1, centred.shape[2])
    length = round(len(rows) ** (1 / 3))
    squares = rows[: len(rows) - len(rows) % length].reshape(-1, length, rows.shape[1]).sum(1) ** 2
    total = squares.sum(0, keepdims=True)
    # About 1 / m if m batches hold the variance, and 3 / (batches + 2) if their sums are normal.
    concentration = ((squares / xp.where(total > 0, total, 1)) ** 2).sum(0)
    return 1 + allowances.FEW_BATCHES * xp.maximum(concentration - 3 / (len(squares) + 2), 0)


def rhat(centred: Array) -> Array:
    """The split R-hat of up to eight chains. Of more, the nested one, or the one that their memory gives."""
    centred = centred[:, :: max(1, centred.shape[1] // 4096)]  # more draws would hardly change it
    xp = namespace(centred)
    if centred.shape[1] < 4:
        return xp.ones(centred.shape[2], centred.dtype)
    nested = _nested_rhat(centred)
    return nested if len(centred) <= _SUPERCHAINS else xp.maximum(nested, _memory_rhat(centred))


def _nested_rhat(centred: Array) -> Array:
    """The larger split R-hat of the series and of its distance from the mean, over groups of chains.

    Many short chains differ by chance, so their own R-hat stays high after they have converged.
    Reference: Margossian, Hoffman, Sountsov, Riou-Durand, Vehtari and Gelman (2024), Nested R-hat.
    """
    xp = namespace(centred)
    chains = len(centred)
    half = centred.shape[1] // 2
    count = min(chains, _SUPERCHAINS)
    members = np.arange(chains)[None] * count // chains == np.arange(count)[:, None]
    averaging = (members / members.sum(1, keepdims=True)).astype(centred.dtype)
    size = half / float(np.mean(1 / members.sum(1)))
    halves = centred[:, centred.shape[1] % 2 :].reshape(chains, 2, half, -1)

    def pooled(values: Array) -> Array:
        return xp.tensordot(averaging, values.mean(2), 1).reshape(2 * count, -1)

    squares = pooled(halves**2)
    means = xp.stack([pooled(halves), pooled(xp.abs(halves))])
    within, between = (squares[None] - means**2).mean(1) * size / (size - 1), means.var(1, ddof=1)
    # A statistic with two values has a nearly constant distance, whose R-hat would be noise.
    within = xp.maximum(xp.maximum(within, within[:1] / 10), between * 1e-12)
    ratio = xp.where(between > 0, between / xp.where(between > 0, within, 1), 1 / size)
    return xp.sqrt((size - 1) / size + ratio).max(0)


def _memory_rhat(centred: Array) -> Array:
    """R-hat from the part of the variance that a chain carries from its start to its end, if beyond chance.

    Grouping chains that began apart would average that part away.
    """
    xp = namespace(centred)
    length = 3 * centred.shape[1] // 8
    early, late = (part.mean(1) - part.mean((0, 1))[None] for part in (centred[:, :length], centred[:, -length:]))
    shared = (early * late).mean(0)
    sizes = xp.sqrt((early**2).mean(0) * (late**2).mean(0))
    clear = shared > math.tanh(_MEMORY_ERRORS / (len(centred) - 3) ** 0.5) * sizes
    share = xp.where(clear, shared / xp.where(clear, (centred**2).mean((0, 1)), 1), 0)
    return xp.where(clear, 1 / xp.sqrt(xp.maximum(1 - share, 1e-6)), 0)


def move_shares(draws: Array) -> tuple[Array, Array]:
    """For each parameter: the least share of its steps that a chain took, and whether that means it is stuck."""
    xp = namespace(draws)
    chains, length, _ = draws.shape
    constant = (draws == draws[:1, :1]).all((0, 1))
    moves = (draws[:, 1:] != draws[:, :-1]).sum(1)
    least = moves.min(0).astype(draws.dtype) / max(1, length - 1)
    if length < 20:
        return xp.where(constant, 0, least), constant
    # One of many short chains may sit still by chance.
    still = (moves < max(1, length // 100)).sum(0)
    return least, constant | (still > (0 if length >= 200 else chains // 10))
