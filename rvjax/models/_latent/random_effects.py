"""Logistic regression with a random intercept for each group."""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.checks import as_finite, check_memory, column_names
from rvjax._core.pytree import Array, namespace
from rvjax._core.remarks import Remark
from rvjax._inputs.axes import Axis, or_numbers, rows_first
from rvjax._inputs.joins import join
from rvjax._inputs.labels import remarks_on_levels, whole
from rvjax._inputs.screening import Screen, like_numpy
from rvjax.models._latent.custom import LatentVariable
from rvjax.models._latent.tails import STURDY_SHARE, BuiltProposal, draw_noise
from rvjax.priors import Normal


class RandomEffectsLogistic(LatentVariable):
    """logit P(y = 1) = covariates @ beta + exp(log_sd) * z[group], with z standard normal.

    The parameters are a beta for each column, then log_sd. Rows are joined by label wherever they have labels.

    Args:
        y: One 0 or 1 for each row, or with `trials` the number of successes.
        covariates: (rows, columns). Include a column of ones for an intercept.
        groups: A label for each row. Groups may differ in size.
        prior: Normal(0, 2.5) by default.
        trials: For binomial rows: one number, or one for each row.
        parameter_names: One for each column, then one for log_sd. By default a DataFrame's own.
    """

    _rows = Remark(None)  # their labels, if they have any

    def __init__(
        self,
        y: Any,
        covariates: Any,
        groups: Any,
        *,
        prior: Any = None,
        trials: Any = None,
        parameter_names: Sequence[str] | None = None,
    ) -> None:
        remarks: list[str] = []
        inputs = {"y": y, "covariates": covariates, "groups": groups} | ({"trials": trials} if np.ndim(trials) else {})
        inputs, index = join(rows_first(inputs), remarks)
        y, covariates, groups = (inputs[name] for name in ("y", "covariates", "groups"))
        trials = inputs.get("trials", trials)
        screen = Screen()
        outcomes = screen.binary("y", y) if trials is None else as_finite("y", y)
        design = as_finite("covariates", covariates)
        screen.require_finite((outcomes, design))
        labels = np.asarray(groups)
        if outcomes.ndim != 1 or design.ndim != 2 or not (len(design),) == outcomes.shape == labels.shape:
            raise ValueError(
                f"y, covariates and groups must be (rows,), (rows, columns) and (rows,), but they are "
                f"{outcomes.shape}, {design.shape} and {labels.shape}."
            )
        distinct, codes, sizes = _read_groups(labels)
        remarks += remarks_on_levels("groups", "groups", distinct.tolist())
        numbers = len(sizes) * int(sizes.max()) * design.shape[1]
        check_memory("The groups, padded to one size,", numbers, "Split the largest.")
        present = np.arange(sizes.max())[None] < sizes[:, None]
        rows = np.zeros(present.shape, int)
        rows[present] = np.argsort(codes, kind="stable")
        names = (*column_names(covariates, design.shape[1]), "log_sd")
        x = design[rows].astype(float)
        if trials is None:
            data = {"sign": namespace(outcomes).where(present, 2 * outcomes[rows].astype(float) - 1, 0), "x": x}
        else:
            data = _binomial(outcomes, trials, rows, present, x, screen)
        # Every density reads the signs.
        data["sign"] = screen.spoil(data["sign"])
        super().__init__(
            data,
            _log_joint,
            _draw,
            prior=Normal(0, 2.5) if prior is None else prior,
            init=np.zeros(design.shape[1] + 1),
            grouped=True,
            reparameterised=True,
            parameter_names=names if parameter_names is None else parameter_names,
        )
        self._init = None
        self._layout = Remark((distinct, np.flatnonzero(present)[np.argsort(rows[present])]))
        self._remarks = Remark(tuple(remarks))
        self._rows = Remark(index)

    def row_labels(self, of_data: bool) -> Remark:
        if not of_data:
            return self._layout.map(_group_labels)
        return self._rows.map(functools.partial(or_numbers, count=len(self._layout.example[1])))

    def latents(self, theta: jax.Array, keys: Array) -> jax.Array:
        """On the scale of the log odds."""
        return jnp.exp(theta[-1]) * super().latents(theta, keys)

    def replicate(self, key: Array, theta: jax.Array, latents: Any) -> jax.Array:
        if latents is None:
            latents = jnp.exp(theta[-1]) * random.normal(key, 0, (self.num_groups(),), theta.dtype)
        chances = jax.nn.sigmoid(self._data["x"] @ theta[:-1] + latents[:, None])
        if "count" not in self._data:
            return (random.uniform(key, 1, chances.shape, theta.dtype) < chances).astype(jnp.int32)
        trials = sum(jnp.split(self._data["count"], 2, axis=1))
        draw_key = random.jax_key(random.fold_in(key, 0))
        return jax.random.binomial(draw_key, trials, jnp.split(chances, 2, axis=1)[0]).astype(jnp.int32)

    def arrange(self, data: Any) -> Any:
        return data.reshape(len(data), -1)[:, self._layout.compute(operator.itemgetter(1))]

    def inputs(self) -> dict[str, Any]:
        """The rows are in the order of their groups."""
        counts, signs = self._data.get("count"), self._data["sign"]
        width = signs.shape[1] // (1 if counts is None else 2)
        groups, places = np.nonzero(signs[:, :width])
        y = signs[groups, places] > 0 if counts is None else [counts[groups, places], counts[groups, places + width]]
        return {"y": y, "covariates": self._data["x"][groups, places], "groups": groups}

    def outcomes(self) -> list[np.ndarray]:
        counts = self._data.get("count", self._data["sign"] > 0)
        width = counts.shape[1] // (2 if "count" in self._data else 1)
        return [np.asarray(self.arrange(counts[None, :, :width]))]

    def rough_log_likelihood(self, theta: jax.Array) -> jax.Array:
        """The fit with no random effects, and a standard normal on log_sd."""
        return jax.vmap(_log_joint, in_axes=(None, None, 0))(0.0, theta, self._data).sum() - theta[-1] ** 2 / 2


def _read_groups(labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The distinct labels in order, the number of each row's among them, and their sizes."""
    if absent := [row for row, label in enumerate(labels.tolist()) if str(label) in ("None", "nan", "<NA>", "NaT")]:
        raise ValueError(f"Row {absent[0]} has no group. Give it one, or drop it.")
    try:
        return np.unique(labels, return_inverse=True, return_counts=True)
    except TypeError:  # numbers among text, as from two files. 3 and "3" are one label
        return np.unique([str(whole(label)) for label in labels], return_inverse=True, return_counts=True)


def _group_labels(layout: tuple[np.ndarray, np.ndarray]) -> Axis:
    return Axis("groups", layout[0])


@like_numpy
def _binomial(y: Array, trials: Any, rows: np.ndarray, present: np.ndarray, x: Array, screen: Screen) -> dict[str, Any]:
    """Each row twice: as its successes, and as its failures."""
    from scipy import special

    trials = as_finite("trials", trials).astype(float)
    if trials.shape not in ((), y.shape):
        raise ValueError(f"trials must be one number, or one for each of the {len(y)} rows, not shape {trials.shape}.")
    screen.require_finite(trials)
    xp = namespace(y, trials)
    betaln = special.betaln if xp is np else jax.scipy.special.betaln
    y, trials = xp.broadcast_arrays(y.astype(float), trials)
    if screen.refuses(is_bad := (y < 0) | (y > trials) | (y % 1 > 0) | (trials % 1 > 0)):
        bad = np.flatnonzero(is_bad)
        raise ValueError(f"Row {bad[0]} has {y[bad[0]]:g} successes in {trials[bad[0]]:g} trials. Give whole counts.")
    return {
        "sign": np.hstack([1.0 * present, -1.0 * present]),
        "count": xp.hstack([present * y[rows], present * (trials - y)[rows]]),
        "log_ways": -(present * (xp.log1p(trials) + betaln(y + 1, trials - y + 1))[rows]).sum(1),
        "x": namespace(x).hstack([x, x]),
    }


def _counts(group: dict[str, jax.Array]) -> jax.Array:
    return group["count"] if "count" in group else jnp.abs(group["sign"])


def _log_joint(z: Any, theta: jax.Array, group: dict[str, jax.Array]) -> jax.Array:
    logit = group["x"] @ theta[:-1] + jnp.exp(theta[-1]) * z
    total = _counts(group) @ jax.nn.log_sigmoid(group["sign"] * logit) - z**2 / 2 - math.log(2 * math.pi) / 2
    return total + group.get("log_ways", 0)


@dataclasses.dataclass(frozen=True)
class _Intercepts(BuiltProposal):
    """Logistic noise around the mode. The wide part has heavier tails than the prior, so the weights are bounded."""

    wide_share: float = STURDY_SHARE  # where a group only bounds its intercept, the wide part does all the work

    def __call__(self, key: jax.Array, theta: jax.Array, group: dict[str, jax.Array]) -> tuple[jax.Array, jax.Array]:
        sign, fixed, sd = group["sign"], group["x"] @ theta[:-1], jnp.exp(theta[-1])

        def newton(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            miss = jax.nn.sigmoid(-sign * (fixed + sd * z))
            curvature = 1 + sd**2 * _counts(group) @ (miss * (1 - miss))
            step = (sd * (sign * _counts(group)) @ miss - z) / curvature
            return z + step / jnp.sqrt(1 + (sd * step / 2) ** 2), curvature

        mode, curvatures = jax.lax.scan(newton, jnp.zeros_like(sd), length=8 if "count" in group else 5)
        root = jnp.sqrt(curvatures[-1])
        noise, log_q = draw_noise(key, 1, root[None], self.wide_share)
        return mode + noise[0] / root, log_q + jnp.log(root)


_draw = _Intercepts()  # pickles hold this name
