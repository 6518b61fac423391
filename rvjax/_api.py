"""`sample`, `score` and `estimate`."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._core.checks import as_count, as_finite
from rvjax._core.monitor import Monitor
from rvjax._core.random import as_key, split
from rvjax._core.pytree import Array, float_dtype, is_staging, is_traced
from rvjax._core.status import Status, messages
from rvjax._result import bias
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax._result.reduce import check_control, reduce_variance
from rvjax.models._base import Model, check_model
from rvjax.models._support import check_inside, has_undeclared_bound
from rvjax.samplers._base import Sampler
from rvjax.samplers._chains import Chains
from rvjax.samplers._plan import plan_sampling
from rvjax.samplers._run import Run
from rvjax.scores._base import ScoreMethod
from rvjax.scores._score import Setting, Scores, plan_scoring, run_scoring


def sample(
    key: jax.Array,
    model: Model,
    *,
    num_draws: int | None = None,
    num_chains: int | None = None,
    sampler: Sampler | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Chains:
    """Draws from the posterior. Sizes left as None suit the model and the hardware.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        num_draws: Draws kept from each chain.
        num_chains: Chains, which advance together.
        sampler: One from `rvjax.samplers`. By default the model's usual one.
        num_warmup: Steps spent fitting the proposal, and discarded.
        thin: Steps for each draw kept.
        init: Where the chains start, shaped (d,) or (chains, d). By default they scatter around the
            mode of a cheap approximation, such as the pseudo-likelihood.
        chunk_size: Draws between progress updates, at most 64. It does not change the draws.
        progress: Whether to show a bar. By default only in a terminal or notebook, on long runs.
    """
    _check_eager("sample", key, model)
    plan = plan_sampling(model, sampler, num_chains, num_draws, num_warmup, thin, init, chunk_size)
    return Run(as_key(key), model, plan, Monitor(progress)).draw(plan.num_draws)


def score(
    key: jax.Array,
    model: Model,
    draws: Any,
    *,
    num_simulations: int | None = None,
    score_method: ScoreMethod | None = None,
    devices: placement.Devices = None,
    progress: bool | None = None,
) -> jax.Array:
    """Unbiased estimates of the gradient of the log posterior, shaped like `draws`.

    Every draw gets fresh simulations, repeated draws included. Works under `jit` and `vmap`, on one
    device. Outside them, trouble with the simulations is raised as a `RuntimeWarning`.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`.
        draws: Shaped (d,), (draws, d) or (chains, draws, d); also (draws,) for one parameter.
        num_simulations: The paper's K. By default it suits the model and the hardware.
        score_method: One from `rvjax.scores`. By default the least noisy per second.
        devices: A count or a list of devices. By default all local ones. It does not change the result.
        progress: As in `sample`.
    """
    check_model(model)
    grid, shape = _as_grid(model, draws)
    layout = plan_scoring(model, score_method, num_simulations, math.prod(grid.shape[:2]))
    scores = run_scoring(as_key(key), model, grid, layout, placement.resolve(devices), Monitor(progress))
    if not is_traced(scores):
        _check_finite(scores, grid)
        short = Status.SIMULATION_BIAS * bool(scores.setting.remaining_bias > 0.01)
        for message in messages(int(scores.setting.status) | short):
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return jnp.asarray(scores.final.reshape(shape))


def estimate(
    key: jax.Array,
    model: Model,
    g: Callable[[jax.Array], Any] | None = None,
    *,
    draws: Any = None,
    num_draws: int | None = None,
    num_chains: int | None = None,
    num_simulations: int | None = None,
    control: Control = Polynomial(),
    sampler: Sampler | None = None,
    score_method: ScoreMethod | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    devices: placement.Devices = None,
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Estimate:
    """Estimates the posterior mean of `g`: `sample`, `score` and `reduce_variance` in a row.

    Arguments not listed here are those of the three functions.

    Args:
        g: A JAX function from one parameter vector to a scalar, array or pytree.
            By default the parameters.
        draws: Posterior draws from any sampler, which skips sampling.

    Example:
        >>> import jax, rvjax
        >>> result = rvjax.estimate(jax.random.key(0), rvjax.models.Exponential(4.0))
        >>> round(float(result.mean[0]), 2), result.warnings
        (0.5, ())
    """
    _check_eager("estimate", key, model)
    sample_key, score_key = split(as_key(key), 2)
    settings = (sampler, num_chains, num_draws, num_warmup, thin, init)
    size, monitor, chosen_devices = len(model.parameter_names), Monitor(progress), placement.resolve(devices)
    if draws is None:
        plan = plan_sampling(model, *settings, chunk_size, None if num_simulations is None else as_count("num_simulations", num_simulations))
        total, has_chains = plan.num_chains * plan.num_draws, True
    elif any(setting is not None for setting in settings):
        raise ValueError("draws= skips sampling, so leave out sampler, num_draws and the other sampling settings.")
    else:
        grid, shape = _as_grid(model, draws)
        total, has_chains = math.prod(grid.shape[:2]), len(shape) == 3
    if total < 4:
        raise ValueError(f"There are only {total} draw(s). An error bar needs at least 4.")
    layout = plan_scoring(model, score_method, num_simulations, total)
    check_control(control, total, size, _count_outputs(g, size))

    if draws is None:
        draws = Run(sample_key, model, plan, monitor).draw(plan.num_draws, num_simulations is None and score_method is None)
        grid = np.asarray(draws.draws)
    if getattr(draws,"scores",None) is not None: scores=Scores(np.asarray(draws.scores),None,Setting())
    else: scores = run_scoring(score_key, model, grid, layout, chosen_devices, monitor)
    _check_finite(scores, grid)

    def reduce(estimates: Array) -> Estimate:
        arrays = (grid, estimates) if has_chains else (grid[0], estimates[0])
        return reduce_variance(*arrays, g, control=control, bounds=model.bounds, has_chains=has_chains)

    result = reduce(scores.final)
    status = int(result.status) | int(scores.setting.status) | int(draws.status if isinstance(draws, Chains) else 0)
    details = {**result.details, "num_simulations": np.int32(layout.num_simulations)}
    if scores.early is not None:
        details["num_sweeps"] = np.int32(scores.setting.length)
        if bias.exceeds_mcse(result, scores.setting.remaining_bias) or bias.halving_matters(result, reduce(scores.early)):
            status |= Status.SIMULATION_BIAS
    if has_undeclared_bound(model, grid):
        status |= Status.UNDECLARED_BOUND
    return dataclasses.replace(
        result,
        status=jax.device_put(np.int32(status)),
        details=jax.device_put(details),
        names=model.parameter_names if g is None else result.names,
        parameter_names=model.parameter_names,
        notes=model._notes(),
    )


def _check_eager(name: str, key: Any, model: Any) -> None:
    as_key(key)
    check_model(model)
    if is_staging() or is_traced(key, model):
        raise TypeError(
            f"{name} makes choices on the host and cannot run under jit or vmap. There, use a sampler's "
            f"kernel, score and reduce_variance."
        )


def _count_outputs(g: Any, size: int) -> int:
    if g is None:
        return size
    if not callable(g):
        raise TypeError("g must be a function of the parameter vector. reduce_variance takes ready values.")
    return Structure.of(jax.eval_shape(g, jax.ShapeDtypeStruct((size,), float_dtype())), 0).size


def _as_grid(model: Model, draws: Any) -> tuple[Array, tuple[int, ...]]:
    """Checked draws shaped (chains, draws, parameters), and the shape they came in."""
    names = model.parameter_names
    if isinstance(draws, Chains):
        draws = draws.draws
    if set(map(str, getattr(draws, "columns", ()))) == set(names):
        draws = draws.rename(columns=str)[list(names)]
    array = as_finite("draws", draws).astype(float_dtype())
    scalars = len(names) == 1 and array.ndim <= 1
    if not array.size or not (scalars or (1 <= array.ndim <= 3 and array.shape[-1] == len(names))):
        raise ValueError(
            f"draws must be shaped (draws, {len(names)}) or (chains, draws, {len(names)}) for the "
            f"parameters {names}, but their shape is {array.shape}."
        )
    if not is_traced(array, model) and not is_staging():
        check_inside(model, array, "A draw")
    return array.reshape(len(array) if array.ndim == 3 else 1, -1, len(names)), array.shape


def _check_finite(scores: Scores, grid: np.ndarray) -> None:
    bad = ~np.isfinite(scores.final).all(-1)
    if bad.any():
        raise ValueError(
            f"The score is NaN or infinite at {bad.sum()} draw(s), first at theta = {grid[bad][0]}. Check that "
            f"the model and the prior's gradient are defined there, or narrow the prior."
        )
