"""Checks the indices that a series' rows, covariates and discrete states hand to the user's functions."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.pytree import float_dtype, take
from rvjax._core.user_code import any_key
from rvjax.models._base import any_theta
from rvjax.models._latent.functions import UserFunction

if TYPE_CHECKING:
    from rvjax.models._series.series import Series


def check_indices(model: "Series", state: Any, num_classes: int = 0) -> None:
    """For states of this shape. Those that are whole numbers take each of `num_classes`, or simulated values."""
    observations, count = model._observations, len(model.labels())
    shapes = {"key": any_key(), "theta": any_theta(len(model.parameter_names)), "x": state, "x_next": state}
    is_discrete = any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in jax.tree.leaves(state))
    drawn = _simulate(model, model._init.astype(float_dtype())) if is_discrete and not num_classes else None

    def at_row(number: jax.Array) -> dict[str, Any]:
        label, row = divmod(number, count) if num_classes else (None, number)
        given = model._inputs(row)
        if observations is not None:
            given |= {"y": take(observations.rows, row), "seen": observations.cells_at(row)}
        if is_discrete:
            given["x"] = given["x_next"] = label if num_classes else jax.tree.map(lambda x: take(x, row), drawn)
        return given

    members = [*vars(model).values(), *(() if observations is None else vars(observations).values())]
    for function in (x for member in members for x in (member if type(member) is tuple else (member,))):
        if isinstance(function, UserFunction):
            rows = np.add.outer(count * np.arange(num_classes or 1), _rows_served(function.usage, model))
            function.check_rows(rows.ravel(), at_row, **shapes)


def _rows_served(usage: str, model: "Series") -> np.ndarray:
    rows, name = np.arange(len(model.labels())), usage.partition("(")[0]
    if name == "log_emission":
        return rows[model._observations.seen]
    if name in ("drift", "diffusion"):
        return rows[:-1]
    return rows[:1] if "initial" in name else rows if name == "draw_emission" else rows[1:]


@jax.jit
def _simulate(model: Any, theta: jax.Array) -> Any:
    """A second state for each row. A whole path might wander where the data keep a filter from going."""

    def draw(keys: jax.Array) -> Any:
        return model._draw_next(keys[1], model._draw_first(keys[0], theta), theta, 1)

    return jax.vmap(draw)(random.split(np.zeros(2, np.uint32), len(model._observations.seen), 2))
