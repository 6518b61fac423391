"""What the adapters share: from a run to the inputs of `reduce_variance`, and to the flags on its result."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._core.doors import is_transforming
from rvjax._core.fresh_jit import FreshJit
from rvjax._core.provenance import Provenance
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._core.reports import SamplerReport, as_details
from rvjax._core.status import Status, flag_if
from rvjax._core.user_code import NEEDS_A_VALUE, check_on_draws
from rvjax._result.estimate import Estimate
from rvjax._result.inheritance import with_trouble_of

BATCH = 256  # draws at a time, which bounds the memory that a model's intermediate values take


def over_rows(batched: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Calls `batched` on exactly `size` rows at a time, so that one program serves for all. Gives NumPy arrays."""
    count = len(jax.tree.leaves(rows)[0])
    batches = np.resize(np.arange(count), (-(-count // size), size))
    found = [batched(jax.tree.map(lambda leaf, batch=batch: leaf[batch], rows)) for batch in batches]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *jax.device_get(found))


@full_precision
def at_each_draw(function: Callable[[Any], Any], draws: Any, leading: tuple[int, ...]) -> Any:
    """Evaluates a gradient, or the user's `g`, a few hundred draws at a time."""
    draws = jax.device_get(draws)  # NumPy reshapes them without compiling. Tracers pass through
    rows = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[len(leading) :]).astype(float_dtype()), draws)
    return jax.tree.map(lambda leaf: leaf.reshape(*leading, *leaf.shape[1:]), _at_each_row(function, rows))


def _at_each_row(function: Callable[[Any], Any], rows: Any) -> Any:
    count = len(jax.tree.leaves(rows)[0])
    if count and not is_transforming():
        # Less than a batch meets a bare vmap below, where a function may branch on constants that JAX worked out.
        with contextlib.suppress(*NEEDS_A_VALUE):
            return over_rows(FreshJit(jax.vmap(function)), rows, min(count, BATCH))
    return jax.lax.map(function, jax.device_put(rows), batch_size=BATCH)


def values_of(g: Callable[[Any], Any] | None, usage: str, samples: Any) -> tuple[Any, tuple[str, ...]]:
    """Of `g` at samples shaped (chains, draws, ...), or by default the finite sites; and a note on each other."""
    if g is not None:
        check_on_draws(usage, g, samples, 2)
        return at_each_draw(g, samples, jax.tree.leaves(samples)[0].shape[:2]), ()
    if not isinstance(samples, dict):
        return samples, ()
    # A deterministic site may be NaN or infinite.
    broken = [name for name, site in samples.items() if not all(np.isfinite(x).all() for x in jax.tree.leaves(site))]
    notes = tuple(
        f"The site {name!r} is NaN or infinite at some draws, so it has no mean and is left out. To keep its finite "
        f"entries, pass a g that selects them."
        for name in broken
    )
    return type(samples)((name, site) for name, site in samples.items() if name not in broken), notes


def with_run_flags(
    result: Estimate,
    context: tuple[str, ...],
    num_divergent: Array | None,
    *,
    unconstrained: bool = False,
    unadjusted: bool = False,
    rounded_share: float | None = None,
) -> Estimate:
    """`num_divergent` is None for a run that does not record divergences. It may be traced.

    `rounded_share` is the share of draws that rounding erased, or 0 if those are too few to matter.
    """
    run = Provenance() if num_divergent is None else Provenance.of_divergences(num_divergent)
    doubts = run.status | flag_if(bool(rounded_share), Status.LOW_PRECISION)
    rounding = SamplerReport(rounded_share=None if rounded_share is None else np.asarray(rounded_share, np.float32))
    status = doubts | flag_if(unadjusted, Status.UNADJUSTED)
    details = {**run.details, **as_details(rounding)}
    source = Provenance(status, details, context=context, is_unconstrained=unconstrained, doubts=doubts)
    # On the host, each small operation on the flags needs no program of its own.
    return jax.device_put(with_trouble_of(source, jax.device_get(result)))
