"""Records and strategies as JSON, by the names of their classes and attributes. Only listed classes are rebuilt."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rvjax._core.pytree import Pytree
from rvjax._storage import serial


def encode(node: Any, classes: Mapping[str, type], arrays: dict[str, np.ndarray]) -> Any:
    """With its arrays moved to `arrays`."""
    if isinstance(node, jax.Array | np.ndarray | np.generic):
        return serial.encode(node, arrays)
    if node is None or isinstance(node, str | int | float):
        return node
    if type(node) is tuple:
        return [encode(item, classes, arrays) for item in node]
    if classes.get(name := type(node).__name__) is not type(node):
        raise TypeError(f"Cannot save a {name}, which is not one of rvjax's own. Use pickle for this plan.")
    fields = node._asdict() if hasattr(node, "_asdict") else vars(node)
    return {"object": name, "fields": {key: encode(value, classes, arrays) for key, value in fields.items()}}


def decode(node: Any, classes: Mapping[str, type], arrays: dict[str, np.ndarray]) -> Any:
    """Undoes `encode`, taking each array out of `arrays`. One with no axes becomes a scalar, which can be static."""
    if isinstance(node, list):
        return tuple(decode(item, classes, arrays) for item in node)
    if not isinstance(node, dict):
        return node
    if "array" in node:
        return serial.decode(node, arrays)[()]
    kind = classes[node["object"]]
    fields = {key: decode(value, classes, arrays) for key, value in node["fields"].items()}
    if dataclasses.is_dataclass(kind) or not issubclass(kind, Pytree):
        return kind(**fields)
    return object.__new__(kind)._replace(**fields)
