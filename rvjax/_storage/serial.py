"""Pytrees as JSON beside a table of arrays. They come back with their leaves in the same order."""

import collections
import functools
import hashlib
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import float_dtype


def digest(tree: Any) -> str:
    """Of its words, and of its arrays' values as the computation sees them, whatever types they came in."""
    summary = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf)
        dtype = {"f": float_dtype(), "U": array.dtype}.get(array.dtype.kind, np.int64)
        summary.update(repr(array.shape).encode() + array.astype(dtype).tobytes())
    return summary.hexdigest()


def encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A pytree as JSON, with its arrays moved to `arrays`."""
    if node is None or isinstance(node, str | bool):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if isinstance(node, dict) and all(isinstance(key, str | int) for key in node) and (kind := _dict_kind(node)):
        return {kind: [[key, encode(value, arrays)] for key, value in node.items()]}
    if isinstance(node, list | tuple):
        items = [encode(item, arrays) for item in node]
        if hasattr(node, "_fields"):
            return {"namedtuple": items, "name": type(node).__name__, "fields": node._fields}
        return {"list" if isinstance(node, list) else "tuple": items}
    raise TypeError(
        f"Cannot save a {type(node).__name__} without pickle. Have g return arrays, dicts, lists or tuples."
    )


def _dict_kind(node: dict[Any, Any]) -> str | None:
    """The built-in dict that JAX flattens in the same order, which is that of a result's rows."""
    if type(node) in (dict, collections.defaultdict):
        return "dict"
    children = list(map(id, jax.tree.leaves(node, is_leaf=lambda child: child is not node)))
    if children == list(map(id, node.values())):
        return "ordered_dict"
    return "dict" if children == [id(node[key]) for key in sorted(node)] else None


def decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Undoes `encode`, taking each array out of `arrays`."""
    if node is None or isinstance(node, str | bool):
        return node
    if node.keys() == {"array"}:
        return arrays.pop(node["array"])
    (kind,) = node.keys() - {"name", "fields"}
    if type(node[kind]) is not list:
        raise ValueError(f"a {kind} has no list of items")
    if kind in ("dict", "ordered_dict"):
        entries = {key: decode(value, arrays) for key, value in node[kind]}
        keys = list(entries)
        if len(keys) < len(node[kind]) or not all(isinstance(key, str | int) for key in keys):
            raise ValueError("a dict has repeated or impossible keys")
        sortable = len({isinstance(key, str) for key in keys}) < 2
        return entries if kind == "dict" and sortable else collections.OrderedDict(entries)
    items = [decode(item, arrays) for item in node[kind]]
    if kind == "namedtuple":
        return _named_tuple(node["name"], tuple(node["fields"]), tuple(items))
    return {"list": list, "tuple": tuple}[kind](items)


def _named_tuple(name: str, fields: tuple[str, ...], items: tuple[Any, ...]) -> Any:
    """Pickles refer to this function by name."""
    if len(fields) != len(items) or not all(type(text) is str for text in (name, *fields)):
        raise ValueError("a named tuple does not fit its fields")
    return _named_tuple_class(name, fields)(*items)


@functools.cache
def _named_tuple_class(name: str, fields: tuple[str, ...]) -> Any:
    """One class for all the attributes of a result, so that they share a tree structure."""
    base = collections.namedtuple(name, fields, rename=True)  # type: ignore[misc]
    # Pickle could not import a class that was made here.
    members = {"__slots__": (), "__reduce__": lambda self: (_named_tuple, (name, fields, tuple(self)))}
    return type(name, (base,), members)
