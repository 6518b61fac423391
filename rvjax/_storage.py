"""Saving and loading results."""

import collections
import dataclasses
from typing import Any

import jax
import numpy as np

from rvjax._core import archive
from rvjax._core.checkpoint import read_loops
from rvjax._core.status import Status
from rvjax._result.estimate import Estimate
from rvjax.samplers._chains import Chains, from_records

_KINDS = {"estimate": Estimate, "chains": Chains}


def _encode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    """A pytree as JSON, with its arrays moved to `arrays`."""
    if node is None or isinstance(node, str | bool):
        return node
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        arrays[name := f"array{len(arrays)}"] = np.asarray(node)
        return {"array": name}
    if isinstance(node, dict) and all(isinstance(key, str | int) for key in node):
        return {"dict": [[key, _encode(value, arrays)] for key, value in node.items()]}
    if isinstance(node, list | tuple):
        items = [_encode(item, arrays) for item in node]
        if hasattr(node, "_fields"):
            return {"namedtuple": items, "name": type(node).__name__, "fields": node._fields}
        return {"list" if isinstance(node, list) else "tuple": items}
    raise TypeError(
        f"Cannot save a {type(node).__name__} without pickle. Have g return arrays, dicts, lists or tuples."
    )


def _decode(node: Any, arrays: dict[str, np.ndarray]) -> Any:
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return arrays[node["array"]]
    if "dict" in node:
        return {key: _decode(value, arrays) for key, value in node["dict"]}
    kind = next(kind for kind in ("list", "tuple", "namedtuple") if kind in node)
    items = [_decode(item, arrays) for item in node[kind]]
    if kind == "namedtuple":
        return collections.namedtuple(node["name"], node["fields"])(*items)
    return items if kind == "list" else tuple(items)


def save(path: archive.FilePath, result: Estimate | Chains) -> None:
    """Writes the result of `estimate`, `reduce_variance` or `sample` to exactly `path`, atomically."""
    kind = next((kind for kind, cls in _KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise TypeError(f"save(path, result) takes an Estimate or Chains, not a {type(result).__name__}.")
    arrays: dict[str, np.ndarray] = {}
    fields = {field.name: _encode(getattr(result, field.name), arrays) for field in dataclasses.fields(result)}
    archive.write(path, kind, {"fields": fields}, arrays)


def load(path: archive.FilePath) -> Any:
    """Reads what `save` wrote, or the `Chains` drawn so far from a checkpoint.

    Arrays come back in NumPy, at the precision they were saved in.
    """
    header, arrays = archive.read(path)
    try:
        if header["kind"] != "checkpoint":
            return _KINDS[header["kind"]](**{name: _decode(node, arrays) for name, node in header["fields"].items()})
        loops = [loop for loop in read_loops(header, arrays) if loop.stage == "sampling"]
    except (KeyError, TypeError, StopIteration) as error:
        raise ValueError(f"{path} is damaged: a part is missing or unknown ({error!r}). Restore it.") from None
    if not loops:
        raise ValueError(f"{path} is a checkpoint with no draws yet. Run the same call again to resume it.")
    kept = {name: np.concatenate([loop.buffers[name][: loop.done] for loop in loops]) for name in loops[0].buffers}
    return from_records(kept, Status.INTERRUPTED * (loops[-1].done < loops[-1].total), tuple(header["parameter_names"]))
