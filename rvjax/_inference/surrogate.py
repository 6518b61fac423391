"""A stand-in for the log-density that has a gradient and no value."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from rvjax._core import random
from rvjax._core.messages import warn
from rvjax._core.pytree import float_dtype
from rvjax._inference.blocks import score_in_program
from rvjax._inference.preparing import prepared
from rvjax._inference.report import scoring_trouble
from rvjax._inference.scoring import tune_scoring
from rvjax._inference.stages import check_eager
from rvjax._planning.plan import Request, make_plan
from rvjax.models._base import Model
from rvjax.models._support import as_grid
from rvjax.priors import Flat
from rvjax.scores._base import ScoreMethod


def surrogate(
    key: jax.Array,
    model: Model,
    *,
    include_prior: bool = True,
    near: Any = None,
    num_simulations: int = 32,
    score_method: ScoreMethod | None = None,
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """`f(theta, key)`, whose `jax.grad` is a simulated score: for finding a mode with optax.

    It is not a density. Calling it outside differentiation raises an error, and `value_and_grad`
    gives NaN for the value, so no sampler or line search can take it for one. Pass a fresh key each time.

    Args:
        key: For the pilot run that sets the length of the simulations.
        model: The model.
        include_prior: True leads to the MAP, and False to the maximum-likelihood estimate.
        near: Parameter values, (d,) or (any, d), for that pilot. By default those where chains would start.
        num_simulations: K for each gradient.
        score_method: As in `score`.
    """
    check_eager("surrogate", key, model)
    start_key, scatter_key, tune_key = random.split(random.as_key(key), 3)
    model = prepared(model)
    if near is None:
        sampler = make_plan(model, Request(needs_simulations=True)).sampler
        near = sampler.start(start_key, model, None).scatter(scatter_key, model, 256)
    grid, size = as_grid(model, near)[0], len(model.parameter_names)
    target = model if include_prior else model._replace(prior=Flat())
    request = Request(score_method=score_method, num_simulations=num_simulations, num_points=1)
    plan = make_plan(target, request._replace(num_likely=grid[..., 0].size))
    blocks, tuning = tune_scoring(tune_key, target, grid, plan)
    warn(*scoring_trouble(model, blocks, int(tuning.status), tuning.report))

    @jax.jit
    def gradient(theta: jax.Array, words: jax.Array) -> jax.Array:
        return score_in_program(words, target, theta[None, None], blocks, tuning).final[0, 0]

    @jax.custom_jvp
    def no_value(theta: jax.Array, words: jax.Array) -> jax.Array:
        raise TypeError(
            "A surrogate has a gradient but no value, since the likelihood is intractable. Use jax.grad(f), "
            "with any jit outside it. To sample, use rvjax.sample."
        )

    @no_value.defjvp
    def _(primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, Any]) -> tuple[jax.Array, jax.Array]:
        return jnp.full((), jnp.nan, float_dtype()), gradient(*primals) @ tangents[0]

    def log_density(theta: jax.Array, key: jax.Array) -> jax.Array:
        if jnp.size(theta) != size:
            raise ValueError(
                f"theta needs one value for each of {model.parameter_names}, not shape {jnp.shape(theta)}."
            )
        return no_value(jnp.asarray(theta, float_dtype()).reshape(size), random.as_key(key))

    return log_density
