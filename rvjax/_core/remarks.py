"""Host-side objects, such as labels and warnings, that follow their own model through `jit`, `vmap` and stacking.

They cannot be static. If they were compared, every new data set would be compiled afresh and no two models would stack;
if they were not, `jit` would hand every model the first one's. So a remark's one leaf is a digest of its value, which
travels as any array does, and is looked up again when it returns to the host.
"""

import collections
import dataclasses
import functools
import hashlib
import pickle
import uuid
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

_WORDS = 3  # of 24 bits, which float32 holds exactly. Integers would stop `grad` with respect to a model
_SMALL = 2**18  # bytes


class _Entry:
    """A value and its digest."""

    def __init__(self, value: Any, token: np.ndarray, size: int) -> None:
        self.value = value
        self.token = token
        self._size = size
        # Whichever equal entry is listed must live as long as this one.
        listed = _ENTRIES.setdefault(token.tobytes(), self)
        self._twin = None if listed is self else listed
        if size < _SMALL:
            _RECENT.append(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Entry, (self.value, self.token, self._size)


_ENTRIES: weakref.WeakValueDictionary[bytes, _Entry] = weakref.WeakValueDictionary()
# A program that was dispatched may ask for an entry after the caller has let go of the model.
_RECENT: collections.deque[_Entry] = collections.deque(maxlen=256)


class _Sink:
    """A file that keeps only the digest and the size of what is written."""

    def __init__(self) -> None:
        self.summary = hashlib.sha256()
        self.size = 0

    def write(self, data: Any) -> None:
        raw = pickle.PickleBuffer(data).raw()
        self.summary.update(raw)
        self.size += len(raw)


def _digest(value: Any) -> tuple[np.ndarray, int]:
    """Equal digests mean equal values. The converse is usual, and nothing depends on it."""
    sink = _Sink()
    pickler = pickle.Pickler(sink, protocol=5)
    pickler.fast = True  # otherwise the bytes depend on which equal strings are one object
    try:
        pickler.dump(value)
    except Exception:  # a user's label may be any object, and fail in any way
        sink.write(uuid.uuid4().bytes)
    words = np.frombuffer(sink.summary.digest(), "<u4")[:_WORDS] >> 8
    return words.astype(np.float32), sink.size


def _look_up(tokens: Any) -> tuple[_Entry, ...] | None:
    """An entry for each row, if these are digests. A user's `tree.map` may have made them anything."""
    if not isinstance(tokens, np.ndarray | jax.Array) or isinstance(tokens, jax.core.Tracer):
        return None
    if tokens.shape[-1:] != (_WORDS,) or tokens.dtype.kind != "f" or not tokens.size:
        return None
    if isinstance(tokens, jax.Array) and not (tokens.is_fully_addressable or tokens.is_fully_replicated):
        return None
    found = [_ENTRIES.get(row.tobytes()) for row in np.asarray(tokens, np.float32).reshape(-1, _WORDS)]
    return None if None in found else tuple(entry for entry in found if entry)


@dataclasses.dataclass(frozen=True)
class _Source:
    """The static part. `jit` may swap it for that of an earlier call, so `entries` are trusted only for shapes."""

    entries: tuple[_Entry, ...] = dataclasses.field(compare=False)
    # An earlier source, and a function to apply to its value once that is known.
    pending: tuple["_Source", Callable[[Any], Any]] | None = dataclasses.field(default=None, compare=False)
    recipe: bytes = b""  # a digest of all such functions

    def __repr__(self) -> str:
        return "labels"

    def finish(self, entry: _Entry) -> Any:
        return entry.value if self.pending is None else self.pending[1](self.pending[0].finish(entry))

    @functools.cached_property
    def example(self) -> Any:
        """The first entry, finished."""
        return self.entries[0].value if self.pending is None else self.pending[1](self.pending[0].example)


@jax.tree_util.register_pytree_node_class
class Remark:
    """A host-side object on a pytree. It must not be changed in place.

    Args:
        value: The object.
        identity: What tells it from others, if it cannot be pickled itself.
    """

    def __init__(self, value: Any, identity: Any = None) -> None:
        entry = _Entry(value, *_digest(value)) if identity is None else _Entry(value, _digest(identity)[0], _SMALL)
        self._leaf: Any = entry.token
        self._source = _Source((entry,))

    def tree_flatten(self) -> tuple[tuple[Any], _Source]:
        return (self._leaf,), self._source

    @classmethod
    def tree_unflatten(cls, source: _Source, leaves: Any) -> "Remark":
        (leaf,) = leaves
        # Now, since the models that were stacked may not outlive the call.
        if (source.pending or leaf is not source.entries[0].token) and (entries := _look_up(leaf)):
            if source.pending:
                values = {entry: source.finish(entry) for entry in set(entries)}
                finished = {entry: _Entry(value, *_digest(value)) for entry, value in values.items()}
                entries = tuple(finished[entry] for entry in entries)
                leaf = np.reshape([entry.token for entry in entries], leaf.shape)
            source = _Source(entries)
        return cls._of(leaf, source)

    @classmethod
    def _of(cls, leaf: Any, source: _Source) -> "Remark":
        remark = object.__new__(cls)
        remark._leaf = leaf
        remark._source = source
        return remark

    def _is_traced(self) -> bool:
        return isinstance(self._leaf, jax.core.Tracer)

    @property
    def value(self) -> Any:
        """The object itself, which a traced model or a stack of different ones does not have."""
        if self._is_traced():
            raise TypeError(
                "Labels, times and networks are not known inside jit or vmap, where one program serves many models. "
                "Return the result and read them outside, or close over the model instead of passing it in."
            )
        if len(self.distinct()) > 1:
            raise ValueError(
                "This holds a batch whose labels differ. Take one, with jax.tree.map(lambda x: x[0], batch)."
            )
        return self.example

    def distinct(self) -> list[Any]:
        """The different values in a stack of models, and none under a trace."""
        entries = () if self._is_traced() else self._source.entries
        return [self._source.finish(entry) for entry in {entry.token.tobytes(): entry for entry in entries}.values()]

    def stacked(self, function: Callable[[Any], np.ndarray]) -> np.ndarray:
        """`function(value)`, after the axes of a batch if its members' values differ."""
        if len(self.distinct()) < 2:
            return function(self.value)
        rows = np.stack([function(self._source.finish(entry)) for entry in self._source.entries])
        return rows.reshape(*np.shape(self._leaf)[:-1], *rows.shape[1:])

    @property
    def example(self) -> Any:
        """The value of some model whose arrays have the same shapes. Only what follows from shapes may be read."""
        return self._source.example

    def map(self, function: Callable[[Any], Any]) -> "Remark":
        """A remark of `function(value)`. Under a trace it is worked out when the result reaches the host."""
        if not self._is_traced():
            return Remark(function(self.value))
        source = self._source
        recipe = _digest((source.recipe, function))[0].tobytes()
        return Remark._of(self._leaf, _Source(source.entries, (source, function), recipe))

    def compute(self, function: Callable[[Any], Any]) -> Any:
        """`function(value)`, for a computation to use. Under a trace, the program asks the host for it as it runs.

        Its NumPy arrays may differ between models. Their shapes, and its other leaves, are fixed when it is traced.
        """
        if not self._is_traced():
            return function(self.value)
        source = self._source
        leaves, structure = jax.tree.flatten(function(self.example))
        shapes = [
            jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
            for leaf in leaves
            if isinstance(leaf, np.ndarray)
        ]

        def ask(token: Any) -> list[np.ndarray]:
            entries = _look_up(np.asarray(token)) or source.entries
            found = jax.tree.leaves(function(source.finish(entries[0])))
            if _fixed_parts(found) != _fixed_parts(leaves):
                raise ValueError(
                    "This model needs another number of rows or steps than the one that the function was traced with. "
                    "Call it outside jit and vmap, or close over each model in a function of its own."
                )
            arrays = [leaf for leaf in found if isinstance(leaf, np.ndarray)]
            return [array.astype(shape.dtype) for array, shape in zip(arrays, shapes, strict=True)]

        answers = iter(jax.pure_callback(ask, shapes, jax.lax.stop_gradient(self._leaf), vmap_method="sequential"))
        return jax.tree.unflatten(
            structure, [next(answers) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        )


def _fixed_parts(leaves: list[Any]) -> list[Any]:
    return [leaf.shape if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Memo:
    """Results kept with a pytree. Under `jit` models may swap memos, so a key must say all that its result rests on."""

    value: dict[Any, Any] = dataclasses.field(default_factory=dict, compare=False)


def data_leaves(tree: Any) -> list[Any]:
    """The leaves, without the digests of remarks."""
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Remark))
    return [leaf for leaf in leaves if not isinstance(leaf, Remark)]
