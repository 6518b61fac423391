"""A composite model's posterior, with the forms of one shape stacked so that its program does not grow with them."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.compilation import QuickJit
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._pooling.forms import Form, Inspection
from rvjax.models._composite.base import Joint

_IN_CACHE = 2**13  # numbers that the forms of one step may pass over, for each chain
_CHEAP = 2**16  # numbers in all the forms, up to which padding costs less than compiling again as they grow
_SMALL = 512  # rows. So few are most of those that are possible, and hardly grow
_POINTS_AT_ONCE = 128


class Stack(NamedTuple):
    forms: Form
    places: Array  # (forms, parameters), in the joint's flat thetas


class Target(NamedTuple):
    joint: Joint
    stacks: tuple[Stack, ...]

    def expand(self, free: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log posterior and its gradient."""

        def without_parts(point: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = self.joint.at(point)
            return found.log_density, found.thetas

        (total, thetas), pull_back = jax.vjp(without_parts, free)
        slopes = jnp.zeros_like(thetas)
        for forms, places in self.stacks:
            # Each form's gradient is taken on the spot, so that its rows are passed over while they are in cache.
            size = jax.tree.map(lambda leaf: leaf[0], forms).size()
            values, gradients = jax.lax.map(
                lambda pair: jax.value_and_grad(pair[0].value)(pair[1]),
                (forms, thetas[places]),
                batch_size=_largest_divisor(len(places), _IN_CACHE // size),
            )
            total += values.sum()
            slopes = slopes.at[places].set(gradients, unique_indices=True)
        return total, pull_back((jnp.ones_like(total), slopes))[0]


def _largest_divisor(count: int, most: int) -> int | None:
    """A remainder would be compiled apart."""
    return next((size for size in range(min(count, most), 1, -1) if count % size == 0), None)


def padded_size(size: int) -> int:
    """Few sizes mean few programs."""
    return max(256, math.ceil(2 ** (math.ceil(2 * math.log2(size)) / 2) / 16) * 16)


def common_sizes(forms: Sequence[Form]) -> dict[type, int]:
    """For each kind, one that they can all be padded to."""
    sizes: dict[type, int] = collections.defaultdict(int)
    for form in forms:
        sizes[type(form)] = max(sizes[type(form)], form.size())
    cheap = min(_IN_CACHE, _CHEAP // max(len(forms), 1))
    return {
        kind: padded_size(max(size, cheap if size > _SMALL else min(cheap, _SMALL))) for kind, size in sizes.items()
    }


def stack(forms: Sequence[Form], places: Sequence[np.ndarray]) -> tuple[Stack, ...]:
    groups, sizes = collections.defaultdict(list), common_sizes(forms)
    for whole, own in zip(forms, places, strict=True):
        form = whole.for_value().padded(sizes[type(whole)])
        leaves, structure = jax.tree.flatten(form)
        groups[structure, tuple(map(np.shape, leaves))].append(Stack(form, own))
    return jax.device_put(tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *group) for group in groups.values()))


class Reading(NamedTuple):
    """A form at some thetas."""

    values: np.ndarray
    gradients: np.ndarray
    inspection: Inspection


@QuickJit
@full_precision
def _read(form: Form, thetas: jax.Array) -> tuple[jax.Array, jax.Array, Inspection]:
    return jax.vmap(lambda theta: (*jax.value_and_grad(form.value)(theta), form.inspect(theta)))(thetas)


def read(form: Form, thetas: np.ndarray) -> Reading:
    """One program serves any number of thetas."""
    form, rows = jax.device_put(form), thetas.astype(float_dtype())
    batches = np.resize(np.arange(len(rows)), (-(-len(rows) // _POINTS_AT_ONCE), _POINTS_AT_ONCE))
    found = [jax.device_get(_read(form, rows[batch])) for batch in batches]
    return Reading(*jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found))
