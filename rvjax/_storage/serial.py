"""Pytrees as JSON beside a table of arrays. They come back with their leaves in the same order."""

import collections
import functools
from typing import Any

import jax
import numpy as np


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


def decode(node: Any, arrays: dict[str, np.ndarray], infer_order: bool) -> Any:
    """Undoes `encode`, taking each array out of `arrays`.

    `infer_order` is for version 1, which wrote every dict alike. JAX had sorted the keys of all but an
    OrderedDict, so keys out of order give one away.
    """
    if node is None or isinstance(node, str | bool):
        return node
    if node.keys() == {"array"}:
        return arrays.pop(node["array"])
    (kind,) = node.keys() - {"name", "fields"}
    if type(node[kind]) is not list:
        raise ValueError(f"a {kind} has no list of items")
    if kind in ("dict", "ordered_dict"):
        entries = {key: decode(value, arrays, infer_order) for key, value in node[kind]}
        keys = list(entries)
        if len(keys) < len(node[kind]) or not all(isinstance(key, str | int) for key in keys):
            raise ValueError("a dict has repeated or impossible keys")
        sortable = len({isinstance(key, str) for key in keys}) < 2
        ordered = kind == "ordered_dict" or not sortable or (infer_order and keys != sorted(keys))
        return collections.OrderedDict(entries) if ordered else entries
    items = [decode(item, arrays, infer_order) for item in node[kind]]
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
