"""A Gibbs sampler for item networks. People stand in panels of one width, each from one group."""

import dataclasses
import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import Array, namespace, stored, take
from rvjax.models._gibbs import Simulator
from rvjax.models._items.layout import Layout
from rvjax.models._items.tables import Tables

_VECTOR = 16  # people, of which a width is a multiple
_PANEL_COST = 32  # in people: what one more panel adds to a sweep
_MAX_WIDTH = 1024


class Panels(NamedTuple):
    """Empty places have the score 0, and are not free."""

    scores: Array  # int8, (panels, items, width)
    free: Array  # the answers that a simulation draws
    groups: Array  # (panels,)

    @classmethod
    def of(cls, scores: Array, free: np.ndarray, members: np.ndarray) -> Self:
        """From arrays shaped (people, items), and each person's group."""
        sizes, widths = np.bincount(members), np.arange(_VECTOR, _MAX_WIDTH + 1, _VECTOR)
        width = widths[((-(-sizes[:, None] // widths)).sum(0) * (widths + _PANEL_COST)).argmin()]
        people = [np.flatnonzero(members == group) for group in range(len(sizes))]
        places = np.concatenate([np.pad(own, (0, -len(own) % width), constant_values=-1) for own in people])
        places = places.reshape(-1, width)

        def arrange(rows: Array) -> Array:
            return namespace(rows).pad(rows, ((0, 1), (0, 0)))[places].swapaxes(1, 2)

        return cls(arrange(scores.astype(np.int8)), arrange(free), members[places[:, 0]].astype(np.int32))

    def num_places(self) -> int:
        """The answers that a sweep visits."""
        return self.scores.size

    def simulator(self, key: jax.Array, layout: Layout, thetas: jax.Array, item_means: Array | None) -> "PanelGibbs":
        blocks = take(layout.to_groups(thetas, item_means).swapaxes(0, 1), self.groups)
        return PanelGibbs(key, layout, self, item_means, Tables.of(layout, blocks.T))

    def unpacked(self) -> tuple[np.ndarray, np.ndarray]:
        """The scores, and which are free. Both are (people, items), for those with a free answer."""
        rows, free = (np.concatenate(np.asarray(x).swapaxes(1, 2)) for x in (self.scores, self.free))
        return rows[free.any(1)].astype(np.int8), free[free.any(1)]

    def members(self) -> np.ndarray:
        """The groups of those people."""
        return np.repeat(self.groups, np.asarray(self.free).any(1).sum(1))


@dataclasses.dataclass
class PanelGibbs(Simulator):
    """The state is scores shaped (replicas, panels, items, width). The tables end in (replicas, panels)."""

    key: jax.Array
    layout: Layout
    panels: Panels
    item_means: Array | None
    tables: Tables

    def start(self, origin: jax.Array) -> jax.Array:
        """From the data, or with every free answer at its lowest, or its highest."""
        origin, tops = origin[:, None, None, None], self.layout.tops().astype(np.int8)[None, None, :, None]
        far = jnp.where(origin == 1, np.int8(0), tops)
        scores = jnp.where((origin > 0) & self.panels.free[None], far, self.panels.scores[None])
        return scores.astype(self.tables.couplings.dtype)

    def sweep(self, state: jax.Array, index: jax.Array) -> jax.Array:
        items, dtype = state.shape[2], state.dtype

        def update(now: jax.Array, item: jax.Array) -> tuple[jax.Array, None]:
            thresholds = take(self.tables.thresholds, item)[..., None]
            field = jnp.einsum("irp,rpiw->rpw", take(self.tables.couplings, item), now)
            logits = [jnp.zeros_like(field), *(thresholds[k] + k * field for k in range(1, len(thresholds)))]
            peak = functools.reduce(jnp.maximum, logits)
            *below, total = itertools.accumulate(jnp.exp(logit - peak) for logit in logits)
            height = total * random.uniform(self.key, index * items + item, total.shape, dtype)
            drawn = stored(jnp.asarray(sum((part < height).astype(jnp.int32) for part in below))).astype(dtype)
            free = jax.lax.dynamic_index_in_dim(self.panels.free, item, 1, keepdims=False)[None]
            scores = jnp.where(free, drawn, jax.lax.dynamic_index_in_dim(now, item, 2, keepdims=False))
            return jax.lax.dynamic_update_index_in_dim(now, scores, item, 2), None

        return jax.lax.scan(update, state, jnp.arange(items, dtype=jnp.int32))[0]

    def statistics(self, state: jax.Array) -> jax.Array:
        layout, dtype = self.layout, state.dtype
        owners, scores = layout.categories()
        hits = [(state == k).astype(jnp.int32) for k in range(1, scores.max() + 1)]
        # One pass for all categories is several times as quick as a sum for each.
        sums = jax.lax.reduce(hits, [np.int32(0)] * len(hits), lambda a, b: list(map(jnp.add, a, b)), (3,))
        counts, products = jnp.stack(sums, 3).astype(dtype), jnp.einsum("rpiw,rpjw->rpij", state, state)
        by_panel = jnp.concatenate([counts[..., owners, scores - 1], products[(..., *layout.pairs())]], axis=2)
        membership = (self.panels.groups[None] == np.arange(len(layout.groups), dtype=np.int32)[:, None]).astype(dtype)
        return jnp.asarray(layout.from_groups(jnp.einsum("gp,rps->rgs", membership, by_panel), self.item_means))
