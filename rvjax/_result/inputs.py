"""Turns the arrays and pytrees that users hold into (chains, draws, columns)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import labelled
from rvjax._core.checks import as_finite, as_real, as_tree
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array, float_dtype, full_precision, is_traced, namespace
from rvjax._core.user_code import check_on_draws
from rvjax._result import layout


def shapes(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf.shape, tree)


class Named(NamedTuple):
    """The arguments of `reduce_variance` as plain arrays and pytrees, and the labels that they had."""

    draws: Any
    scores: Any
    g: Any
    weights: Any
    has_chains: bool | None
    parameter_names: tuple[str, ...] | None = None
    names: tuple[str, ...] | None = None
    provenance: Provenance | None = None


def read_labels(draws: Any, scores: Any, g: Any, weights: Any, has_chains: bool | None) -> Named:
    by_chain = has_chains is not False
    own = labelled.read("draws", draws, by_chain)
    outputs = None if callable(g) else labelled.read("g", g, by_chain)
    slopes = labelled.read("scores", scores, by_chain)
    # The sampler's record of its run may stand in any of the three.
    provenance = next((x.provenance for x in (own, outputs, slopes) if x and x.provenance), None)
    if own is not None and has_chains not in (None, own.has_chains):
        if own.weights is not None and weights is None:
            raise ValueError("These draws have weights for their own axes. Leave has_chains unset.")
        if isinstance(own.values, dict):
            raise ValueError("These draws name their own axes. Leave has_chains unset.")
        own = None
    if own is None:
        g, names = (g, None) if outputs is None else outputs[:2]
        scores = scores if slopes is None else slopes.values
        return Named(draws, scores, g, weights, has_chains, None, names, provenance)
    if outputs is not None:
        g = own.regroup(outputs.values) if not outputs.has_chains else outputs.values
    elif hasattr(g, "shape") and not callable(g):
        g = own.regroup(g)
    names = own.labels if g is None else outputs and outputs.labels
    weights = own.weights if weights is None else own.regroup(weights)
    return Named(own.values, _matched(own, scores, slopes), g, weights, own.has_chains, own.labels, names, provenance)


def with_chains_first(named: Named) -> Named:
    """Turns bare arrays shaped (draws, chains, ...) into (chains, draws, ...), where the draws show that they are."""
    if named.has_chains is not None or getattr(named.draws, "ndim", 0) != 3:
        return named
    first, second, _ = named.draws.shape
    if is_traced(named.draws):
        if first <= layout.FEW_CHAINS * second or second > layout.FEW_CHAINS:
            return named
        note = (
            f"The draws were read as {first} chains of {second} draws, which cannot be checked under jit. If they are "
            f"(draws, chains, d), as CmdStanPy's are, swap the first two axes. If not, pass has_chains=True."
        )
        source = named.provenance or Provenance()
        return named._replace(provenance=source._replace(notes=(*source.notes, note)))
    if not layout.has_steps_first(np.asarray(as_finite("draws", named.draws))):
        return named

    def swap(name: str, tree: Any) -> Any:
        if tree is None or callable(tree):
            return tree
        tree = as_tree(name, tree)
        if any(leaf.shape[:2] != (first, second) for leaf in jax.tree.leaves(tree)):
            raise ValueError(f"{name} must start with the draws' axes {(first, second)}, not {shapes(tree)}.")
        return jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), tree)

    return named._replace(**{name: swap(name, getattr(named, name)) for name in ("draws", "scores", "g", "weights")})


def _matched(own: labelled.Labelled, scores: Any, slopes: labelled.Labelled | None) -> Any:
    """The scores in the layout of the draws: by name where both have names, and otherwise by position."""
    if slopes is not None and slopes.labels and own.labels and slopes.labels != own.labels:
        if sorted(slopes.labels) == sorted(own.labels):
            columns = slopes.columns()[..., [slopes.labels.index(label) for label in own.labels]]
            scores = Structure.of(own.values, 1 + own.has_chains).unflatten(columns)
            return scores if slopes.has_chains else own.regroup(scores)
        if isinstance(own.values, dict) or set(slopes.labels) & set(own.labels):
            odd = sorted(set(slopes.labels) ^ set(own.labels))[:5]
            raise ValueError(
                f"draws and scores must have the same names, but only one has {odd}. Select those of both."
            )
    scores = scores if slopes is None else slopes.values
    if not isinstance(own.values, dict):
        return scores if slopes is not None and slopes.has_chains else own.regroup(scores)
    if isinstance(scores, Mapping) and set(scores) == set(own.values):
        return type(own.values)((name, scores[name]) for name in own.values)
    if len(own.values) > 1 or isinstance(scores, Mapping):
        raise ValueError(f"scores must be a Dataset or a dict with an entry for each of {list(own.values)}.")
    return type(own.values).fromkeys(own.values, scores)


def leading_shape(draws: Any, has_chains: bool | None) -> tuple[int, ...]:
    """(draws,) or (chains, draws), by the rule in `reduce_variance`."""
    found = [leaf.shape for leaf in jax.tree.leaves(draws)]
    first = found[0]
    if has_chains is None and hasattr(draws, "shape"):
        if not 1 <= len(first) <= 3:
            raise ValueError(f"draws must be (draws,), (draws, d) or (chains, draws, d), not {first}.")
        if len(first) == 2 and first[1] >= first[0]:
            raise ValueError(
                f"draws of shape {first} read as {first[0]} draws of {first[1]} parameters, too few draws. "
                f"If the axes are (chains, draws), pass has_chains=True; if not, pass more draws."
            )
        has_chains = len(first) == 3
    elif has_chains is None:
        has_chains = len(first) >= 2 and first[1] > first[0] and all(shape[:2] == first[:2] for shape in found)
    leading = first[: 1 + has_chains]
    if len(leading) <= has_chains or any(shape[: len(leading)] != leading for shape in found):
        raise ValueError(f"Every array in draws must have the same leading axes, but they are {shapes(draws)}.")
    return leading


class Structure(NamedTuple):
    """How flat columns map back to a pytree. It is hashable, so it can be static."""

    treedef: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Any, num_leading: int) -> "Structure":
        leaves, treedef = jax.tree.flatten(tree)
        return cls(treedef, tuple(leaf.shape[num_leading:] for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, columns: Array) -> Any:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes]).tolist()
        leaves = [
            columns[..., end - math.prod(shape) : end].reshape(columns.shape[:-1] + shape)
            for end, shape in zip(ends, self.shapes, strict=True)
        ]
        return jax.tree.unflatten(self.treedef, leaves)

    def labels(self, default: str) -> tuple[str, ...]:
        paths = jax.tree.leaves_with_path(jax.tree.unflatten(self.treedef, range(len(self.shapes))))
        names = [jax.tree_util.keystr(path, simple=True, separator=".") or default for path, _ in paths]
        return tuple(
            name + (f"[{', '.join(map(str, index))}]" if index else "")
            for name, shape in zip(names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )


def flatten(tree: Any, leading: tuple[int, ...]) -> Array:
    """(chains, draws, columns), in the working precision."""
    xp = namespace(tree)
    grid = (1, *leading)[-2:]
    leaves = [xp.asarray(leaf, float_dtype()).reshape(*grid, -1) for leaf in jax.tree.leaves(tree)]
    return leaves[0] if len(leaves) == 1 else xp.concatenate(leaves, axis=-1)


def evaluate(g: Any, draws: Any, leading: tuple[int, ...], usage: str = "g(theta)") -> Any:
    """The values of `g`, which may be None, a function of one draw, or the values themselves."""
    if g is None:
        return draws
    if callable(g):
        check_on_draws(usage, g, draws, len(leading))
        for _ in leading:
            g = jax.vmap(g)
        points = jax.tree.map(lambda leaf: jnp.asarray(leaf, float_dtype()), draws)
        return as_tree("g(draws)", full_precision(g)(points))
    values = as_tree("g", g)
    if any(leaf.shape[: len(leading)] != leading for leaf in jax.tree.leaves(values)):
        raise ValueError(f"Values of g must start with the draws' axes {leading}, not {shapes(values)}.")
    return values


def as_weights(weights: Any, leading: tuple[int, ...]) -> Array:
    """(chains, draws), scaled so that the largest is 1."""
    weights = as_finite("weights", weights)
    if weights.shape != leading:
        raise ValueError(f"weights needs one number per draw, shape {leading}, but has {weights.shape}.")
    if not is_traced(weights) and (weights.min() < 0 or weights.max() == 0):
        raise ValueError("weights must be non-negative and not all zero. Exponentiate log weights first.")
    return flatten(weights / weights.max(), leading)[..., 0]


def as_bounds(bounds: Any, structure: Structure, draws: Array) -> tuple[Array, Array] | None:
    """Two flat vectors, or None when nothing is bounded."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError("bounds must be a pair (low, high), with infinity where there is no bound.")
    xp = namespace(bounds)

    def flat(side: Any) -> Array:
        try:
            sides = [side] * len(structure.shapes) if np.isscalar(side) else structure.treedef.flatten_up_to(side)
            parts = [
                xp.broadcast_to(as_real("bounds", part), shape or np.shape(part)).reshape(math.prod(shape))
                for part, shape in zip(sides, structure.shapes, strict=True)
            ]
        except ValueError:
            raise ValueError("Each side of bounds must be a number, or be shaped like one draw.") from None
        return xp.concatenate(parts).astype(float_dtype())

    low, high = map(flat, bounds)
    if not is_traced(low, high, draws) and not ((draws >= low) & (draws <= high) & (low < high)).all():
        raise ValueError(f"Some draws lie outside the bounds {low} to {high}. Correct the bounds.")
    return (low, high) if is_traced(low, high) or np.isfinite([low, high]).any() else None
