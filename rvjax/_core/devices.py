"""Spreads work over threads, devices and processes."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from rvjax._core import hardware
from rvjax._core.batching import map_within_memory
from rvjax._core.checks import as_count
from rvjax._core.pytree import is_staging, is_traced
from rvjax._core.settings import under_present_settings

Devices = int | Sequence[Any] | None
_MAX_THREADS = 8


def use_all_cores() -> int:
    """Makes each CPU core a JAX device, and returns their number. Call it before any JAX computation."""
    try:
        jax.config.update("jax_num_cpu_devices", hardware.count_cores())
    except RuntimeError:
        raise RuntimeError(
            "JAX has already started, and its devices are fixed. Restart Python, and call "
            "rvjax.use_all_cores() straight after the imports."
        ) from None
    return hardware.count_cores()


def _count_threads() -> int:
    return 1 if hardware.on_accelerator() else min(hardware.count_cores(), _MAX_THREADS)


def resolve(devices: Devices) -> tuple[Any, ...]:
    """The default device or all local ones for None, the first n for an int, else the devices given.

    By default a lone CPU device is listed once per core, and is then fed by that many threads.
    """
    local = jax.local_devices() if devices is not None else hardware.usual_devices()
    if devices is None:
        return tuple(local) * (_count_threads() if len(local) == 1 else 1)
    if not isinstance(devices, Sequence):
        if as_count("devices", devices) > len(local):
            raise ValueError(
                f"devices={devices}, but JAX sees only {len(local)}. Ask for fewer, or see rvjax.use_all_cores."
            )
        return tuple(local[:devices])
    if not devices or not all(isinstance(device, jax.Device) for device in devices) or len(set(devices)) < len(devices):
        raise ValueError("devices must be a count, or a list of distinct devices from jax.devices().")
    shares = np.bincount([device.process_index for device in devices], minlength=jax.process_count())
    if not set(devices) <= set(local) and len(set(shares)) > 1:
        raise ValueError("devices must be local, or as many from every process. Pass jax.devices() in each process.")
    return tuple(sorted(devices, key=lambda device: device.process_index))


@functools.lru_cache(maxsize=64)
def _pmapped(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    return jax.pmap(function, in_axes=(None, None, 0), static_broadcasted_argnums=0, devices=devices)


@contextlib.contextmanager
def meanwhile(*functions: Callable[[], Any]) -> Iterator[None]:
    """Runs `functions` on a spare core, for what they cache. A failure is left for the real call to raise."""
    with ThreadPoolExecutor(1) as pool:
        for function in functions if hardware.count_cores() > 1 else ():
            pool.submit(under_present_settings(function))
        yield


def map_on_cores(function: Callable[[Any], Any], items: Sequence[Any], cores: int = _MAX_THREADS) -> list[Any]:
    """`function(item)` for each item, as host arrays."""
    if is_staging() or is_traced(items):  # a trace belongs to one thread
        return [function(item) for item in items]
    return each_on_cores(lambda item: jax.device_get(function(item)), items, cores)


def each_on_cores(function: Callable[[Any], Any], items: Sequence[Any], cores: int = _MAX_THREADS) -> list[Any]:
    """For work on the host. Each thread takes the next item when it is free."""
    threads = min(len(items), _count_threads(), cores)
    if threads <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(under_present_settings(function), items))
    finally:
        pool.shutdown(cancel_futures=True)


def spans_processes(devices: tuple[Any, ...]) -> bool:
    return any(device.process_index != jax.process_index() for device in devices)


def _map_on_one(devices: tuple[Any, ...], jitted: Any, static: Any, shared: Any, shards: Any) -> Any:
    """For one device, listed once for each thread that may feed it."""

    def run(index: int) -> Any:
        with jax.default_device(devices[0]):
            return jitted(static, shared, jax.tree.map(lambda leaf: leaf[index], shards))

    results = map_on_cores(run, range(len(jax.tree.leaves(shards)[0])), len(devices))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def map_over(devices: tuple[Any, ...], jitted: Any, static: Any, shared: Any, shards: Any) -> Any:
    """`jitted(static, shared, shard)` for one shard on each device, stacked on the host of every process."""
    mine = np.flatnonzero([device.process_index == jax.process_index() for device in devices])
    local = tuple(devices[index] for index in mine)
    shards = jax.tree.map(lambda leaf: leaf[mine], shards)
    if len(set(local)) > 1:
        results = jax.device_get(_pmapped(jitted, local)(static, shared, shards))
    else:
        results = _map_on_one(local, jitted, static, shared, shards)
    if not spans_processes(devices):
        return results
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(results, tiled=True)


@functools.lru_cache(maxsize=64)
def _for_several(jitted: Any, at_once: bool) -> Any:
    def run(static: Any, shared: Any, groups: Any) -> Any:
        one = functools.partial(jitted, static, shared)
        return map_within_memory(one, groups) if at_once else jax.lax.map(one, groups)

    return jax.jit(run, static_argnums=0)


def map_groups(devices: tuple[Any, ...], jitted: Any, static: Any, shared: Any, groups: Any) -> Any:
    """As `map_over`, for any number of groups along the first axis. A device may take several, or none."""
    count = len(jax.tree.leaves(groups)[0])
    if count == 1:
        devices = (next(device for device in devices if device.process_index == jax.process_index()),)
    if count == 1 or (len(set(devices)) == 1 and not hardware.on_accelerator()):
        return _map_on_one(devices, jitted, static, shared, groups)
    # The last group fills the places that are left over.
    places = np.minimum(np.arange(-(-count // len(devices)) * len(devices)), count - 1).reshape(len(devices), -1)
    shards = jax.tree.map(lambda leaf: leaf[places], groups)
    results = map_over(devices, _for_several(jitted, hardware.on_accelerator()), static, shared, shards)
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], results)
