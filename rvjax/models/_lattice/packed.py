"""A heat-bath simulator for the free-boundary Ising model, with 32 replicas in the bits of a word.

Rows are padded with empty sites to an odd width and laid end to end. The two checkerboard
colours are then the even and the odd positions, and each neighbour is a fixed shift.
"""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array
from rvjax._core.random import counters, rotate_left, threefry, uniform
from rvjax.models._gibbs import Simulator

_PRECISION = 24  # bits in each probability
_CALLS = 5  # of the generator, for each word of sites: nine words of leading bits and one for the rest
_ONES = np.uint32(0xFFFFFFFF)
_LANES = np.arange(32, dtype=np.uint32)

Colours = tuple[jax.Array, jax.Array]


def _union(words: Iterable[jax.Array]) -> jax.Array:
    return functools.reduce(operator.or_, words)


def _pack(bits: jax.Array) -> jax.Array:
    """Packs the last axis, of 32 * words flags, into words."""
    lanes = bits.reshape(*bits.shape[:-1], -1, 32).astype(jnp.uint32)
    return (lanes << jnp.broadcast_to(_LANES, lanes.shape)).sum(-1, dtype=jnp.uint32)


def _count(words: jax.Array) -> jax.Array:
    """The set bits of each replica in (words, sites), counted four replicas to an addition."""
    size = words.shape[1]
    groups = -(-size // 255)  # a byte holds a count of up to 255
    grouped = jnp.pad(words, ((0, 0), (0, -size % groups))).reshape(len(words), 1, groups, -1)
    totals = ((grouped >> _LANES[None, :8, None, None]) & np.uint32(0x01010101)).sum(-1, dtype=jnp.uint32)
    counts = (totals[:, None] >> _LANES[None, ::8, None, None]) & np.uint32(0xFF)
    return counts.sum(-1, dtype=jnp.int32).reshape(-1)


def _exactly(a: jax.Array, b: jax.Array, c: jax.Array, d: jax.Array) -> list[jax.Array]:
    """For k from 0 to 4, the bits that are set in exactly k of four words."""
    none, one, both = (~(a | b), ~(c | d)), (a ^ b, c ^ d), (a & b, c & d)
    pairs = (none, one, both)
    return [_union(pairs[i][0] & pairs[k - i][1] for i in range(3) if 0 <= k - i < 3) for k in range(5)]


class PackedIsing(Simulator):
    """`up` is the boolean data; `field` (or None) and `coupling` have one entry per replica."""

    def __init__(
        self, key: jax.Array, up: Array, field: jax.Array | None, coupling: jax.Array, num_statistics: int
    ) -> None:
        self.num_statistics = num_statistics
        self.key, self.up = key, up
        self.size, self.dtype = len(coupling), coupling.dtype
        self.field = None if field is None else self._fill(field)
        self.coupling = self._fill(coupling)
        self.width = (up.shape[1] + 1) | 1
        self.halo = (self.width + 1) // 2
        self.shifts = (-self.halo, -1, 0, self.halo - 1)  # from an even site; one more from an odd site

        self.present = np.asarray(self._split(np.ones(up.shape, bool), np))
        self.sites = self.present.shape[1]
        padded = np.pad(self.present, ((0, 0), (self.halo, self.halo)))
        self.bonds = self.present[:, None] & np.array(
            [[padded[1 - c, self.halo + s + c :][: self.sites] for s in self.shifts] for c in (0, 1)]
        )
        degree = np.where(self.present, self.bonds.sum(1), -1)
        self.degrees = [int(k) for k in np.unique(degree) if k >= 0]
        self.degree_masks = np.stack([(degree == k) * _ONES for k in self.degrees], axis=1)

        # Without a field, symmetry leaves one probability for each size of the neighbours' sum:
        # that of opposing them.
        sums = sorted({2 * ups - k for k in self.degrees for ups in range(k + 1)})
        self.levels = sums if field is not None else [level for level in sums if level > 0]
        drive = np.array(self.levels, self.dtype)[:, None] * self.coupling[None]
        chance = jax.nn.sigmoid(-2 * drive if self.field is None else 2 * (drive + self.field[None]))
        fixed = jnp.minimum(jnp.round(chance * 2**_PRECISION), 2**_PRECISION - 1).astype(jnp.uint32)
        self.planes = _pack((fixed[None] >> _LANES[:_PRECISION, None, None]) & np.uint32(1))

    def _fill(self, values: jax.Array) -> jax.Array:
        return jnp.pad(values, (0, -self.size % 32))

    def _split(self, grid: Array, xp: Array = jnp) -> Array:
        flat = xp.pad(grid, ((0, 0), (0, self.width - grid.shape[1]))).reshape(-1)
        return xp.pad(flat, (0, flat.size % 2)).reshape(-1, 2).T

    def _neighbours(self, other: jax.Array, colour: Array) -> list[jax.Array]:
        return [jax.lax.dynamic_slice_in_dim(other, self.halo + s + colour, self.sites, 1) for s in self.shifts]

    def _with_halo(self, words: jax.Array) -> jax.Array:
        return jnp.pad(words, ((0, 0), (self.halo, self.halo)))

    def _inside(self, words: jax.Array) -> jax.Array:
        return words[:, self.halo : -self.halo]

    def start(self, origin: jax.Array) -> Colours:
        """The ground state, the data, or the ground state of the opposite coupling.

        The data may hold a domain wall, which takes three times as long to forget as order does.
        """
        origin = self._fill(origin)
        ordered = _pack(origin != 1)[:, None]
        aligned = ordered & _pack((origin == 0) == (self.coupling >= 0))[:, None]
        up, present = self._split(self.up) * _ONES, self.present * _ONES
        even = (~ordered & up[:1]) | (ordered & present[:1])
        odd = (~ordered & up[1:]) | (aligned & present[1:])
        return self._with_halo(even), self._with_halo(odd)

    def extremes(self) -> tuple[Colours, Colours]:
        top, present = (
            self.start(jnp.zeros(self.size, jnp.int32)),
            self._with_halo(jnp.asarray(self.present * _ONES)),
        )
        return top, (top[0] ^ present[:1], top[1] ^ present[1:])

    def coalesced(self, top: Colours, bottom: Colours) -> jax.Array:
        return _count((top[0] ^ bottom[0]) | (top[1] ^ bottom[1]))[: self.size] == 0

    def _uniform_bits(self, stream: jax.Array, shape: tuple[int, ...]) -> list[jax.Array]:
        """The bits of a uniform number for every replica and site, lowest first.

        The nine leading bits are a replica's own. The rest, which matter once in 512 updates, are
        rotations of one word: exactly uniform for each replica, and shared within the word.
        """
        calls = [threefry(self.key, stream + call, counters(shape)) for call in range(_CALLS)]
        shared, *own = (word for pair in calls for word in pair)
        return [rotate_left(shared, turn + 1) for turn in range(_PRECISION - len(own))] + own

    def _resample(self, other: jax.Array, colour: jax.Array, masks: jax.Array, stream: jax.Array) -> jax.Array:
        ups = _exactly(*self._neighbours(other, colour))

        def where_sum(accept: set[int]) -> jax.Array:
            cases = [(i, n) for i, k in enumerate(self.degrees) for n in range(k + 1) if 2 * n - k in accept]
            return _union([masks[i][None] & ups[n] for i, n in cases] or [jnp.zeros_like(ups[0])])

        symmetric = self.field is None
        at_level = [where_sum({level, -level} if symmetric else {level}) for level in self.levels]
        below = jnp.zeros_like(ups[0])
        for bit, random in enumerate(self._uniform_bits(stream, below.shape)):
            threshold = _union(mask & self.planes[bit, i][:, None] for i, mask in enumerate(at_level))
            if symmetric and bit == _PRECISION - 1:
                threshold |= where_sum({0})  # a probability of one half
            below = (threshold & random) | (below & (threshold | random))
        return below ^ where_sum({1, 2, 3, 4}) if symmetric else below

    def local_sweep(self, state: Colours, index: jax.Array) -> Colours:
        stream = index.astype(jnp.uint32) * (2 * _CALLS + 1)

        def half(colours: Colours, step: tuple[Array, Array]) -> tuple[Colours, None]:
            (stale, other), (colour, masks) = colours, step
            fresh = self._resample(other, colour, masks, stream + _CALLS * colour.astype(jnp.uint32))
            return (other, jax.lax.dynamic_update_slice_in_dim(stale, fresh, self.halo, 1)), None

        state, _ = jax.lax.scan(half, state, (np.arange(2, dtype=np.int32), self.degree_masks), unroll=True)
        return state

    def sweep(self, state: Colours, index: jax.Array) -> Colours:
        state, stream = self.local_sweep(state, index), index.astype(jnp.uint32) * (2 * _CALLS + 1)
        if self.field is None:
            return state
        # Flipping every spin crosses between the two ordered phases, which a field tells apart.
        chance = jax.nn.sigmoid(-2 * self.field * self._magnetisation(state))
        flip = _pack(uniform(self.key, stream + 2 * _CALLS, chance.shape, self.dtype) < chance)[:, None]
        present = self._with_halo(jnp.asarray(self.present * _ONES))
        return state[0] ^ (flip & present[:1]), state[1] ^ (flip & present[1:])

    def _magnetisation(self, state: Colours) -> jax.Array:
        return (2 * _count(jnp.concatenate(state, axis=1)) - self.up.size).astype(self.dtype)

    def statistics(self, state: Colours) -> jax.Array:
        even, neighbours = self._inside(state[0]), self._neighbours(state[1], 0)
        unlike = [(even ^ odd) & (bond * _ONES)[None] for odd, bond in zip(neighbours, self.bonds[0], strict=True)]
        columns = [(int(self.bonds[0].sum()) - 2 * _count(jnp.concatenate(unlike, axis=1))).astype(self.dtype)]
        if self.num_statistics == 2:
            columns.insert(0, self._magnetisation(state))
        return jnp.stack(columns, axis=1)[: self.size]
