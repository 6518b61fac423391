"""The Potts model."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_count
from rvjax._core.pytree import Array, namespace
from rvjax._core.remarks import Remark
from rvjax._inputs.screening import Screen, are_known, like_numpy, unless_spoiled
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
        num_colours: q. By default the number of colours present, if there is no gap among them. A traced lattice
            needs it.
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
        screen = Screen()
        values = values.astype(float)
        self._num_colours, first = _read_colours(values[inside], num_colours, field, screen)
        q = self._num_colours
        names = [*(f"field[{colour + first}]" for colour in range(1, q) if field), "coupling"]
        super().__init__(names, Normal(0, 5) if prior is None else prior)
        self._geometry = build_geometry(inside, boundary)
        labels = namespace(values).where(inside, values - first + 1.0, 0)  # 0 is an empty slot
        self._labels = arrange(self._geometry, labels.ravel())
        self._remarks = Remark(remarks + self._count_colours(field))
        self.observed_statistics = screen.spoil(self.observed_statistics)

    @like_numpy
    def _count_colours(self, field: bool) -> tuple[str, ...]:
        """Sets the statistics and each site's neighbours of each colour. It gives any warning."""
        xp = namespace(self._labels)
        q = self._num_colours
        neighbours = xp.append(self._labels, 0)[self._geometry.neighbours]
        self._counts = xp.vstack([(neighbours == colour).sum(1)[None] for colour in range(1, q + 1)]).astype(np.int8)
        own = xp.take_along_axis(self._counts, xp.maximum(self._labels - 1, 0).astype(int)[None], 0)[0]
        sizes = [(self._labels == colour).sum() for colour in range(1, q + 1)]
        self.observed_statistics = xp.array([*(sizes[1:] if field else ()), own.sum(dtype=float) / 2], float)
        if not are_known(self._labels):
            return ()
        extreme = not ((neighbours > 0) & (neighbours != self._labels[:, None])).any()
        if extreme or not own.any() or (field and not all(sizes)):
            return (
                "The data are at an extreme (neighbours all match or all differ, or a colour with a field is absent), "
                "so they set no limit on one side and the prior decides the answer. Choose the prior with care.",
            )
        return ()

    def _fields(self, thetas: jax.Array) -> jax.Array:
        """(colours, ...) from (parameters, ...)."""
        return jnp.pad(thetas[:-1], [(self._num_colours + 1 - len(thetas), 0)] + [(0, 0)] * (thetas.ndim - 1))

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        logits = self._fields(theta)[:, None, None] + theta[-1] * self._counts.astype(theta.dtype)
        chosen = self._labels[None] == jnp.arange(1, self._num_colours + 1, dtype=theta.dtype)[:, None, None]
        return unless_spoiled(jnp.where(chosen, jax.nn.log_softmax(logits, axis=0), 0).sum(), self.observed_statistics)

    def inputs(self) -> dict[str, Any]:
        return super().inputs() | {"colours": self._by_site(self._labels), "num_colours": self._num_colours}

    def outcomes(self) -> list[np.ndarray]:
        return [self._by_site(self._labels)]

    def describe(self) -> Description:
        facts = super().describe()
        return facts._replace(sweep_cost=facts.sweep_cost * self._num_colours / 2)

    def simulator(self, key: jax.Array, thetas: jax.Array) -> Simulator:
        return _Colours(key, self._geometry, thetas, self._labels, self._fields(thetas.T))


def _read_colours(values: Array, num_colours: int | None, field: bool, screen: Screen) -> tuple[int, Any]:
    """The number of colours, and the number that the first one has."""
    if not are_known(values):
        if num_colours is None:
            raise TypeError("Potts cannot count the colours of a lattice under jit, vmap or grad. Pass num_colours.")
        q = as_count("num_colours", num_colours, 2)
        if q > MAX_COLOURS:
            raise ValueError(f"num_colours must be at most {MAX_COLOURS}, but it is {q}.")
        # The fields are named after their colours, and names cannot follow traced values.
        start = 0 if field else (values.max() >= q).astype(float)
        screen.refuses(~jnp.isin(values - start, np.arange(q, dtype=float)))
        return q, start
    found = np.unique(values)
    q = as_count("num_colours", len(found) if num_colours is None else num_colours, 2)
    first = int(found[-1] >= q)
    if q > MAX_COLOURS or not np.isin(found, np.arange(q) + first).all():
        raise ValueError(
            f"lattice must number its {q} colours (at most {MAX_COLOURS}) from 0 or from 1, but it holds "
            f"{found[:8].tolist()}. Recode it, or pass num_colours."
        )
    return q, first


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
