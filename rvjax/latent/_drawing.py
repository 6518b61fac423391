"""Draws the latents at each of some posterior draws, and simulates on from there."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.batching import map_in_batches
from rvjax._core.checks import as_count, check_memory
from rvjax._core.messages import warn_caller
from rvjax._core.provenance import resample
from rvjax._core.pytree import float_dtype, full_precision, is_staging, is_traced
from rvjax._core.remarks import Remark
from rvjax._inference.preparing import prepared
from rvjax._inputs.axes import Axis
from rvjax.latent._draws import Draws, Layout
from rvjax.models._latent.base import LatentModel
from rvjax.models._picking import Trouble, pass_on, read_posterior
from rvjax.models._series.series import Series

_NUMBERS_AT_ONCE, _MAX_BATCH = 2**20, 250


class Forecast(NamedTuple):
    """What `forecast` returns.

    Attributes:
        states: At the later times.
        observations: Likewise, or None for a model with no `draw_emission`.
    """

    states: Draws
    observations: Draws | None


def _prepare(name: str, key: Any, model: Any, draws: Any, num_draws: int) -> tuple[Any, Any, Any, Trouble]:
    """The tuned model, a key and a theta for each draw, and the warnings that came with the thetas."""
    words = random.as_key(key)
    count = as_count("num_draws", num_draws)
    if not isinstance(model, LatentModel):
        raise TypeError(f"{name} needs a latent-variable model, not a {type(model).__name__}.")
    rows, weights, trouble = read_posterior(model, draws, is_staging() or is_traced(model, draws))
    check_memory("The draws", count * len(model.row_labels(of_data=True).example.labels), "Lower num_draws.")
    if not is_traced(model):
        model = prepared(model)
    pass_on(trouble)
    if weights is None:
        # Evenly spaced draws are as nearly independent as the chains allow.
        thetas = rows[np.arange(count) * len(rows) // count]
    else:
        thetas = resample(rows, weights, count, random.uniform(random.fold_in(words, 2**31), 0, (), float_dtype()))
    return model, random.split(words, count), thetas, trouble


@functools.partial(jax.jit, static_argnums=(0, 1))
@full_precision
def _for_each(function: Callable[..., Any], batch: int, models: Any, keys: jax.Array, thetas: jax.Array) -> Any:
    return map_in_batches(lambda pair: function(*models, *pair), (keys, thetas), batch)


def _run(function: Callable[..., Any], models: tuple[Any, ...], keys: Any, thetas: Any) -> Any:
    batch = np.clip(_NUMBERS_AT_ONCE // (models[0].num_groups() * models[0].group_size()), 1, _MAX_BATCH)
    found = _for_each(function, int(min(batch, len(keys))), models, keys, thetas)
    if not is_traced(found) and (share := max(np.isnan(leaf).mean() for leaf in jax.tree.leaves(found))):
        message = f"{share:.2%} of the simulated values are NaN. Check that the model is defined wherever its paths go."
        warn_caller(message)
    return found


def _lay_out(words: tuple[Any, ...], axis: Axis) -> Layout:
    return Layout(axis.labels, *words)._replace(clock=axis.clock)


def _layout(model: LatentModel, of_data: bool) -> Remark:
    words: tuple[Any, ...]
    if not isinstance(model, Series):
        words = ("row", "observation") if of_data else ("group", "latent")
    elif of_data:
        words = ("time", "observation")
    else:
        words = ("time", "state", model.state_names(), model.is_categorical())
    return model.row_labels(of_data).map(functools.partial(_lay_out, words))


def _latents(model: LatentModel, key: jax.Array, theta: jax.Array) -> Any:
    return model.draw_latents(random.fold_in(key, 0), theta)


def states(key: jax.Array, model: LatentModel, draws: Any, *, num_draws: int = 1000) -> Draws:
    """The hidden part given all the data: a path of states, or each group's latents. It works under `jit` and `vmap`.

    Args:
        key: A JAX key.
        model: A latent-variable model.
        draws: The result of `estimate` or `sample`; or parameter values, as a vector, as rows or as a dict by name.
            A result's weights and warnings come with it.
        num_draws: How many to make, each at its own draw of the parameters.
    """
    model, keys, thetas, trouble = _prepare("states", key, model, draws, num_draws)
    return Draws(_run(_latents, (model,), keys, thetas), _layout(model, of_data=False), trouble)


def _given_latents(model: LatentModel, key: jax.Array, theta: jax.Array) -> Any:
    return model.replicate(random.fold_in(key, 1), theta, _latents(model, key, theta))


def _afresh(model: LatentModel, key: jax.Array, theta: jax.Array) -> Any:
    return model.replicate(key, theta, None)


def predict(
    key: jax.Array, model: LatentModel, draws: Any, *, num_draws: int = 1000, conditional: bool = True
) -> Draws:
    """Posterior predictive data, with the times, covariates and groups of the observed. Other arguments are `states`'.

    Args:
        conditional: True observes the posterior's states or groups again, and False draws new ones. An SDE that is seen
            exactly has nothing to observe again, so True draws each row from the observed one before it.
    """
    model, keys, thetas, trouble = _prepare("predict", key, model, draws, num_draws)
    values = _run(_given_latents if conditional else _afresh, (model,), keys, thetas)
    return Draws(model.arrange(values), _layout(model, of_data=True), trouble)


def _ahead(model: Series, longer: Series, key: jax.Array, theta: jax.Array) -> tuple[Any, Any]:
    path = _latents(model, key, theta)
    known = len(jax.tree.leaves(path)[0])
    later = longer.draw_rows(random.fold_in(key, 1), theta, known, jax.tree.map(lambda leaf: leaf[-1], path))
    return later, longer.emit(random.fold_in(key, 2), theta, known, later) if model.can_emit() else None


def forecast(
    key: jax.Array, model: LatentModel, draws: Any, ahead: Any, *, num_draws: int = 1000, covariates: Any = None
) -> Forecast:
    """States and observations after the last row. Other arguments are those of `states`.

    Args:
        ahead: A number of rows, on the series' own calendar; or the later times themselves, as a list. A model in
            discrete time takes every step on the way to them.
        covariates: A row for each later step, if the model has covariates. A dated table is joined by date.
    """
    if isinstance(model, LatentModel) and not isinstance(model, Series):
        raise TypeError("forecast needs a model in time. For new groups, use predict(conditional=False).")
    model, keys, thetas, trouble = _prepare("forecast", key, model, draws, num_draws)
    longer = model.extended(ahead, covariates)
    later, seen = _run(_ahead, (model, longer), keys, thetas)
    if not isinstance(ahead, int | np.integer):
        later, seen = longer.keep_asked(model.num_rows(), (later, seen))
    observations = None if seen is None else Draws(seen, _layout(longer, of_data=True), trouble)
    return Forecast(Draws(later, _layout(longer, of_data=False), trouble), observations)
