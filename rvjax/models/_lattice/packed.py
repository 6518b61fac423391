"""A heat-bath simulator for the Ising model, with 32 replicas in the bits of a word."""

import functools
import operator
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.pytree import Array, take
from rvjax._core.random import counters, rotate_left, threefry, uniform
from rvjax.models._gibbs import Simulator
from rvjax.models._lattice.board import Board

_PRECISION = 24  # bits in each probability
_CALLS = 5  # of the generator, for each word of sites: nine words of leading bits and one for the rest
_ONES = np.uint32(0xFFFFFFFF)
_LANES = np.arange(32, dtype=np.uint32)

Colours = tuple[jax.Array, jax.Array]


def _union(words: Iterable[Array]) -> jax.Array:
    return jnp.asarray(functools.reduce(operator.or_, words))


def _for_all(flags: Array) -> Array:
    """Words that have each flag in all of their bits."""
    return flags.astype(np.uint32) * _ONES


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
        self, key: jax.Array, board: Board, up: Array, field: jax.Array | None, coupling: jax.Array, num_statistics: int
    ) -> None:
        self.num_statistics = num_statistics
        self.key = key
        self.board = board
        self.up = up
        self.size = len(coupling)
        self.dtype = coupling.dtype
        self.field = None if field is None else self._fill(field)
        self.coupling = self._fill(coupling)
        self.halo, self.degrees = board.halo, board.degrees
        self.degree_masks = [[_for_all(board.degree[c] == k) for k in self.degrees] for c in (0, 1)]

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

    def _neighbours(self, other: jax.Array, colour: int) -> list[jax.Array]:
        return [other[:, self.halo + s + colour :][:, : self.board.length] for s in self.board.shifts]

    def _copy_to_ghosts(self, state: Colours, colour: int) -> Colours:
        arrays = list(state)
        for holder, cells, sources in self.board.ghosts[colour]:
            copies = take(state[colour].T, self.halo + sources).T
            ghosts = arrays[holder].at[:, self.halo + cells]
            arrays[holder] = ghosts.set(copies, mode="promise_in_bounds", unique_indices=True, indices_are_sorted=True)
        return arrays[0], arrays[1]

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
        up, present = _for_all(self.board.split(self.up)), _for_all(self.board.sites)
        even = (~ordered & up[:1]) | (ordered & present[:1])
        odd = (~ordered & up[1:]) | (aligned & present[1:])
        return self._copy_to_ghosts(self._copy_to_ghosts((self._with_halo(even), self._with_halo(odd)), 0), 1)

    def extremes(self) -> tuple[Colours, Colours]:
        top = self.start(jnp.zeros(self.size, jnp.int32))
        return top, self._flip(top, _ONES)

    def _flip(self, state: Colours, replicas: jax.Array | np.uint32) -> Colours:
        occupied = self._with_halo(jnp.asarray(_for_all(self.board.occupied)))
        return state[0] ^ (replicas & occupied[:1]), state[1] ^ (replicas & occupied[1:])

    def coalesced(self, top: Colours, bottom: Colours) -> jax.Array:
        return _count((top[0] ^ bottom[0]) | (top[1] ^ bottom[1]))[: self.size] == 0

    def _uniform_bits(self, stream: jax.Array, shape: tuple[int, ...]) -> list[Array]:
        """The bits of a uniform number for every replica and site, lowest first.

        The nine leading bits are a replica's own. The rest, which matter once in 512 updates, are
        rotations of one word: exactly uniform for each replica, and shared within the word.
        """
        calls = [threefry(self.key, stream + call, counters(shape)) for call in range(_CALLS)]
        shared, *own = (word for pair in calls for word in pair)
        return [rotate_left(shared, distance + 1) for distance in range(_PRECISION - len(own))] + own

    def _resample(self, other: jax.Array, colour: int, stream: jax.Array) -> jax.Array:
        ups = _exactly(*self._neighbours(other, colour))
        masks = self.degree_masks[colour]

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
        resting = self.board.resting
        for colour in (0, 1):
            fresh = self._resample(state[1 - colour], colour, stream + np.uint32(_CALLS * colour))
            updated = jax.lax.dynamic_update_slice_in_dim(state[colour], fresh, self.halo, 1)
            if resting is not None:
                cells = self.halo + take(resting[:, colour], index % len(resting))
                updated = updated.at[:, cells].set(take(state[colour].T, cells).T, mode="promise_in_bounds")
            state = self._copy_to_ghosts((state[0], updated) if colour else (updated, state[1]), colour)
            if resting is not None:  # across an odd side, the update has also blanked ghosts of the other colour
                state = self._copy_to_ghosts(state, 1 - colour)
        return state

    def sweep(self, state: Colours, index: jax.Array) -> Colours:
        state = self.local_sweep(state, index)
        if self.field is None:
            return state
        stream = index.astype(jnp.uint32) * (2 * _CALLS + 1)
        # Flipping every spin crosses between the two ordered phases, which a field tells apart.
        chance = jax.nn.sigmoid(-2 * self.field * self._magnetisation(state))
        flip = _pack(uniform(self.key, stream + 2 * _CALLS, chance.shape, self.dtype) < chance)[:, None]
        return self._flip(state, flip)

    def _magnetisation(self, state: Colours) -> jax.Array:
        sites = self.board.sites
        ups = [self._inside(words) & _for_all(own)[None] for words, own in zip(state, sites, strict=True)]
        return (2 * _count(jnp.concatenate(ups, axis=1)) - sites.sum()).astype(self.dtype)

    def statistics(self, state: Colours) -> jax.Array:
        unlike = []  # with the neighbours to the right and below
        for colour in (0, 1):
            sides = zip(self._neighbours(state[1 - colour], colour)[2:], self.board.bonds[colour, 2:], strict=True)
            unlike += [(self._inside(state[colour]) ^ other) & _for_all(bond)[None] for other, bond in sides]
        columns = [(self.board.bonds[:, 2:].sum() - 2 * _count(jnp.concatenate(unlike, axis=1))).astype(self.dtype)]
        if self.num_statistics == 2:
            columns.insert(0, self._magnetisation(state))
        return jnp.stack(columns, axis=1)[: self.size]
