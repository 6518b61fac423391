"""The one module that knows about devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._core.checks import as_count

Devices = int | Sequence[Any] | None


def on_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def resolve(devices: Devices) -> tuple[Any, ...]:
    """All local devices for None, the first n for an int, else the devices given."""
    local = jax.local_devices()
    if devices is None:
        return tuple(local)
    if isinstance(devices, Sequence):
        if not devices or not all(isinstance(device, jax.Device) for device in devices):
            raise ValueError("devices must be a count or a non-empty list from jax.devices().")
        if len(set(devices)) < len(devices):
            raise ValueError("devices lists a device twice. List each once.")
        return tuple(devices)
    if as_count("devices", devices) > len(local):
        raise ValueError(f"devices={devices}, but JAX sees only {len(local)}. Ask for fewer.")
    return tuple(local[:devices])


@functools.lru_cache(maxsize=64)
def _compiled(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    if len(devices) == 1:
        return jax.jit(function, static_argnums=0)
    return jax.pmap(function, in_axes=(None, None, 0), static_broadcasted_argnums=0, devices=devices)


def map_over(
    devices: tuple[Any, ...], function: Callable[..., Any], static: Any, shared: Any, shards: Any
) -> Any:
    """`function(static, shared, shard)` for one shard on each device, stacked on the host."""
    compiled = _compiled(function, devices)
    if len(devices) > 1:
        return jax.device_get(compiled(static, shared, shards))
    shared, shard = jax.device_put((shared, jax.tree.map(lambda leaf: leaf[0], shards)), devices[0])
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None], compiled(static, shared, shard))
