"""How far a trial point may go from a centre before the prior rules it out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.errors import TracerArrayConversionError, UnexpectedTracerError

from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype
from rvjax.priors import Prior

_SHARES = 0.5 ** np.arange(48)  # of a parameter's size or of 1: the steps that are tried


class Reach(NamedTuple):
    """For each parameter, moved alone. Either is infinite if it is beyond the parameter's size and beyond 1."""

    edge: np.ndarray  # to where the density ends, whether or not a bound is declared there
    scale: np.ndarray  # over which the log-density bends by one: a normal prior's sd, to within a factor of two


@QuickJit
def _along_axes(prior: Prior, centre: jax.Array, values: jax.Array) -> jax.Array:
    """The log prior with each parameter in turn set to each entry of its row."""

    def along(place: jax.Array) -> jax.Array:
        return jax.vmap(lambda value: prior.log_prob(centre.at[place].set(value)))(values[place])

    return jax.lax.map(along, jnp.arange(len(centre)))


def measure_reach(prior: Prior, box: tuple[Array, Array], centre: np.ndarray) -> Reach:
    low, high = (np.asarray(bound, float) for bound in box)
    declared, unlimited = np.minimum(centre - low, high - centre), np.full(len(centre), np.inf)
    steps = np.outer(np.maximum(np.abs(centre), 1), _SHARES)
    values = centre[:, None] + np.hstack([-steps, steps, 0 * steps[:, :1]])
    try:
        found = np.asarray(_along_axes(prior, centre.astype(float_dtype()), values.astype(float_dtype())), float)
    except (TracerArrayConversionError, UnexpectedTracerError):  # the prior holds traced values
        return Reach(declared, unlimited)
    below, above, middle = np.split(found, [len(_SHARES), 2 * len(_SHARES)], axis=1)
    if not np.isfinite(middle).all():
        return Reach(declared, unlimited)

    def longest_before(fails: np.ndarray) -> np.ndarray:
        return np.where(fails, steps / 2, np.inf).min(1)

    is_inside = np.isfinite(below) & np.isfinite(above)
    with np.errstate(invalid="ignore"):
        bend = np.abs(below + above - 2 * middle) - 8 * np.finfo(float_dtype()).eps * np.abs(below + above)
    # A step that ends within rounding of a declared bound says nothing new.
    edge = longest_before(~is_inside & (steps < 0.99 * declared[:, None]))
    return Reach(np.minimum(declared, edge), longest_before(is_inside & (bend > 1)))
