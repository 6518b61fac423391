"""Logistic regression with a random intercept for each group."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_binary, as_finite, check_memory, column_names
from rvjax.models._base import Description
from rvjax.models._latent.custom import LatentVariable
from rvjax.priors import Normal


class RandomEffectsLogistic(LatentVariable):
    """logit P(y = 1) = covariates @ beta + exp(log_sd) * z[group], with z standard normal.

    The parameters are (*beta, log_sd).

    Args:
        y: One 0 or 1 for each row.
        covariates: (rows, columns). Include a column of ones for an intercept.
        groups: A label for each row. Groups may differ in size.
        prior: Normal(0, 2.5) by default.
    """

    def __init__(self, y: Any, covariates: Any, groups: Any, *, prior: Any = None) -> None:
        outcomes, design, labels = as_binary("y", y), as_finite("covariates", covariates), np.asarray(groups)
        if outcomes.ndim != 1 or design.ndim != 2 or not (len(design),) == outcomes.shape == labels.shape:
            raise ValueError(
                f"y, covariates and groups must be (rows,), (rows, columns) and (rows,), but they are "
                f"{outcomes.shape}, {design.shape} and {labels.shape}."
            )
        if absent := [row for row, label in enumerate(labels.tolist()) if str(label) in ("None", "nan", "<NA>")]:
            raise ValueError(f"Row {absent[0]} has no group. Give it one, or drop it.")
        _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        check_memory(
            "The groups, padded to one size,",
            len(sizes) * int(sizes.max()) * design.shape[1],
            "Split the largest.",
        )
        present = np.arange(sizes.max())[None] < sizes[:, None]
        rows = np.zeros(present.shape, int)
        rows[present] = np.argsort(codes, kind="stable")
        super().__init__(
            {"sign": np.where(present, 2.0 * outcomes[rows] - 1, 0), "x": design[rows].astype(float)},
            _log_joint,
            _draw,
            prior=Normal(0, 2.5) if prior is None else prior,
            init=np.zeros(design.shape[1] + 1),
            grouped=True,
            reparameterised=True,
            parameter_names=(*column_names(covariates, design.shape[1]), "log_sd"),
        )
        self._init = None

    def describe(self) -> Description:
        return super().describe()._replace(traits=("latent",))  # the proposal is built in

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        """The fit with no random effects, and a standard normal on log_sd."""
        return jax.vmap(_log_joint, in_axes=(None, None, 0))(0.0, theta, self._data).sum() - theta[-1] ** 2 / 2


def _log_joint(z: Any, theta: jax.Array, group: dict[str, jax.Array]) -> jax.Array:
    logit = group["x"] @ theta[:-1] + jnp.exp(theta[-1]) * z
    return jnp.abs(group["sign"]) @ jax.nn.log_sigmoid(group["sign"] * logit) - z**2 / 2 - math.log(2 * math.pi) / 2


def _draw(key: jax.Array, theta: jax.Array, group: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
    """Logistic noise around the mode. Its tails are heavier than the prior's, so the weights are bounded."""
    sign, fixed, sd = group["sign"], group["x"] @ theta[:-1], jnp.exp(theta[-1])

    def newton(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        miss = jax.nn.sigmoid(-sign * (fixed + sd * z))
        curvature = 1 + sd**2 * jnp.abs(sign) @ (miss * (1 - miss))
        step = (sd * sign @ miss - z) / curvature
        return z + step / jnp.sqrt(1 + (sd * step / 2) ** 2), curvature

    mode, curvatures = jax.lax.scan(newton, jnp.zeros_like(sd), length=5)
    scale, uniform = (
        0.6 / jnp.sqrt(curvatures[-1]),
        random.uniform(jax.random.key_data(key), 0, (), theta.dtype),
    )
    return mode + scale * (jnp.log(uniform) - jnp.log1p(-uniform)), jnp.log(uniform * (1 - uniform) / scale)
