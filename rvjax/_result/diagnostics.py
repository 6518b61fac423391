"""Monte Carlo errors and checks, in JAX because the status must be computable under `jit`.

Series are shaped (chains, draws, any).
"""

import math

import jax
import jax.numpy as jnp

_MAX_LENGTH = 512  # longer chains are summed in batches first, which keeps their long-run variance


def variance_of_mean(centred: jax.Array) -> jax.Array:
    """Geyer's initial monotone sequence estimate, for a series with overall mean zero.

    Chains are not centred one by one, so their disagreement counts as autocorrelation.
    """
    chains, draws, size = centred.shape
    batch = -(-draws // _MAX_LENGTH)
    sums = jnp.pad(centred, ((0, 0), (0, -draws % batch), (0, 0))).reshape(chains, -1, batch, size).sum(2)
    sums = jnp.moveaxis(sums, 2, 0) / (chains * draws)
    length = sums.shape[-1] + sums.shape[-1] % 2
    padded = 2 ** math.ceil(math.log2(2 * length))
    spectrum = jnp.fft.rfft(sums, padded)
    products = jnp.fft.irfft((spectrum.real**2 + spectrum.imag**2).sum(1), padded)[:, :length]
    pairs = jax.lax.cummin(jnp.maximum(products.reshape(size, -1, 2).sum(2), 0), axis=1)
    # Antithetic chains can beat independent draws, but an estimate far below them is noise.
    return jnp.maximum(2 * pairs.sum(1) - products[:, 0], products[:, 0] / max(1, math.log10(chains * draws)))


def split_rhat(centred: jax.Array) -> jax.Array:
    """The larger split R-hat of the series and of its distance from the mean. 1 for a constant."""
    half = centred.shape[1] // 2
    if half < 2:
        return jnp.ones(centred.shape[2], centred.dtype)
    both = jnp.stack([centred, jnp.abs(centred)], axis=2)
    halves = jnp.concatenate([both[:, :half], both[:, -half:]])
    within, between = halves.var(1, ddof=1).mean(0), halves.mean(1).var(0, ddof=1)
    # A statistic with two values has a nearly constant distance, whose R-hat would be noise.
    within = within.at[1].max(within[0] / 10)
    ratio = jnp.where(between > 0, between / jnp.maximum(within, between * 1e-12), 1 / half)
    return jnp.sqrt((half - 1) / half + ratio).max(0)


def is_stuck(draws: jax.Array) -> jax.Array:
    """Whether a chain took under 1% of its steps in some parameter, or nothing varies at all."""
    constant = (draws == draws[:1, :1]).all((0, 1)).any()
    if draws.shape[1] < 20:
        return constant
    moves = (draws[:, 1:] != draws[:, :-1]).sum(1)
    # One of many short chains may sit still by chance.
    stuck = moves < max(1, draws.shape[1] // 100)
    return constant | (stuck.sum(0) > (0 if draws.shape[1] >= 200 else len(draws) // 10)).any()


def stein_residuals(white_draws: jax.Array, white_scores: jax.Array) -> jax.Array:
    """Series with mean zero if the scores belong to the draws: E u = 0 and E z u = -1."""
    return jnp.concatenate([white_scores, white_draws * white_scores + 1], axis=-1)
