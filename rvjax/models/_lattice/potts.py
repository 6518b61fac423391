"""The Potts model."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_count
from rvjax._core.pytree import Array
from rvjax._core.remarks import Remark
from rvjax.models._base import Description
from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.base import HeatBath, LatticeModel, arrange, with_empty_slot
from rvjax.models._lattice.geometry import Boundary, Geometry, build_geometry, read_sites
from rvjax.priors import Normal

MAX_COLOURS = 32
_MAX_COUPLING = 20  # four such bonds still fit in float32, and a larger one would be no different


class Potts(LatticeModel):
    """Sites of q colours with weight exp(coupling * the number of neighbouring pairs that match).

    With two colours this coupling is twice the Ising model's.

    Args:
        lattice: A 2-D array of whole numbers, from 0 to q - 1 or from 1 to q.
        num_colours: q. By default the number of colours present, if there is no gap among them.
        field: Whether to estimate a field for each colour but the first. They precede the coupling.
        mask: As in `Autologistic`.
        boundary: "free" or "periodic".
        prior: Normal(0, 5) by default.
    """

    static = ("_num_colours",)
    _geometry: Geometry

    def __init__(
        self,
        lattice: Any,
        num_colours: int | None = None,
        *,
        field: bool = False,
        mask: Any = None,
        boundary: Boundary = "free",
        prior: Any = None,
    ) -> None:
        values, inside, _, remarks = read_sites(lattice, mask, allows_gaps=False)
        found = np.unique(values[inside]).astype(float)
        self._num_colours = q = as_count("num_colours", len(found) if num_colours is None else num_colours, 2)
        first = int(found[-1] >= q)
        if q > MAX_COLOURS or not np.isin(found, np.arange(q) + first).all():
            raise ValueError(
                f"lattice must number its {q} colours (at most {MAX_COLOURS}) from 0 or from 1, but it holds "
                f"{found[:8].tolist()}. Recode it, or pass num_colours."
            )
        names = [*(f"field[{colour + first}]" for colour in range(1, q) if field), "coupling"]
        super().__init__(names, Normal(0, 5) if prior is None else prior)
        self._geometry = geometry = build_geometry(inside, boundary)
        self._labels = arrange(geometry, np.where(inside, values - first + 1.0, 0).ravel())  # 0 is an empty slot

        neighbours = np.append(self._labels, 0)[geometry.neighbours]
        self._counts = np.stack([(neighbours == colour).sum(1) for colour in range(1, q + 1)]).astype(np.int8)
        own = np.take_along_axis(self._counts, np.maximum(self._labels - 1, 0).astype(int)[None], 0)[0]
        sizes = [(self._labels == colour).sum() for colour in range(1, q + 1)]
        self.observed_statistics = np.array([*(sizes[1:] if field else ()), own.sum(dtype=float) / 2], float)
        extreme = not ((neighbours > 0) & (neighbours != self._labels[:, None])).any()
        if extreme or not own.any() or (field and not all(sizes)):
            remarks += (
                "The data are at an extreme (neighbours all match or all differ, or a colour with a field is absent), "
                "so they set no limit on one side and the prior decides the answer. Choose the prior with care.",
            )
        self._remarks = Remark(remarks)

    def _fields(self, thetas: jax.Array) -> jax.Array:
        """(colours, ...) from (parameters, ...)."""
        return jnp.pad(thetas[:-1], [(self._num_colours + 1 - len(thetas), 0)] + [(0, 0)] * (thetas.ndim - 1))

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        logits = self._fields(theta)[:, None, None] + theta[-1] * self._counts.astype(theta.dtype)
        chosen = self._labels[None] == jnp.arange(1, self._num_colours + 1, dtype=theta.dtype)[:, None, None]
        return jnp.where(chosen, jax.nn.log_softmax(logits, axis=0), 0).sum()

    def inputs(self) -> dict[str, Any]:
        return super().inputs() | {"colours": self._by_site(self._labels), "num_colours": self._num_colours}

    def describe(self) -> Description:
        facts = super().describe()
        return facts._replace(sweep_cost=facts.sweep_cost * self._num_colours / 2)

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return _Colours(key, self._geometry, thetas, self._labels, self._fields(thetas.T))


class _Colours(HeatBath):
    def __init__(self, key: jax.Array, geometry: Geometry, thetas: jax.Array, labels: Array, fields: jax.Array) -> None:
        super().__init__(key, geometry, thetas)
        self.labels = labels
        self.fields = fields
        self.q = len(fields)

    def start(self, origin: jax.Array) -> jax.Array:
        """One colour (or for a negative coupling, the data), then the other of those two, then a checkerboard."""
        present = self.geometry.present.astype(self.dtype)[..., None]
        one_colour = present * (1 + self.fields.argmax(0)).astype(self.dtype)[None, None]
        mixed = present * np.resize(np.array([1, 2], self.dtype), len(present))[:, None, None]
        state = jnp.where(((origin == 0) == (self.thetas[-1] >= 0))[None, None], one_colour, self.labels[..., None])
        return with_empty_slot(jnp.where((origin == 2)[None, None], mixed, state))

    def _weights(self, neighbours: list[jax.Array]) -> list[jax.Array]:
        """As products, since an exponential for each colour would cost more than all the rest."""
        bond = jnp.exp(jnp.clip(self.thetas[-1], -_MAX_COUPLING, _MAX_COUPLING))[None]
        alone = jnp.exp(self.fields - self.fields.max(0, keepdims=True))
        return [
            math.prod((jnp.where(side == k + 1, bond, 1) for side in neighbours), start=alone[k : k + 1])
            for k in range(self.q)
        ]

    def _draw(self, colour: jax.Array, neighbours: list[jax.Array], uniform: jax.Array) -> jax.Array:
        *starts, total = itertools.accumulate(self._weights(neighbours))
        return sum(((start < uniform * total).astype(self.dtype) for start in starts), jnp.ones_like(uniform))

    def _sizes(self, state: jax.Array) -> jax.Array:
        return jnp.stack([self._total((state == colour).astype(self.dtype)) for colour in range(1, self.q + 1)])

    def _relabel(self, state: jax.Array, uniforms: jax.Array) -> jax.Array:
        pair = (uniforms[1:] * self.q).astype(jnp.int32)
        sizes, fields = (jnp.take_along_axis(rows, pair, 0) for rows in (self._sizes(state), self.fields))
        swap = uniforms[0] < jax.nn.sigmoid((sizes[1] - sizes[0]) * (fields[0] - fields[1]))
        a, b = (pair + 1).astype(state.dtype)[:, None]
        return jnp.where(swap[None] & ((state == a) | (state == b)), a + b - state, state)

    def statistics(self, state: jax.Array) -> jax.Array:
        sites = self._sites(state)
        first, *rest = ((side == sites).astype(self.dtype) for side in self._around(state, self.geometry.neighbours))
        pairs = jnp.where(sites > 0, sum(rest, first), 0).sum((0, 1)) / 2
        return jnp.concatenate([self._sizes(state)[self.q + 1 - len(self.thetas) :], pairs[None]]).T
