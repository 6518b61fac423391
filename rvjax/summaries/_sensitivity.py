"""How a result depends on its prior, with no refit.

A change h in the log-density moves the mean of g by Cov(g, h), and the log evidence by the mean of h. Both are
posterior means, so they get control variates and error bars from the result's own draws.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.checks import as_finite, as_tree
from rvjax._core.provenance import doubts
from rvjax._core.pytree import float_dtype, full_precision
from rvjax._core.reports import LikelihoodReport, read
from rvjax._core.shifts import variance_from_shifts
from rvjax._core.status import Status
from rvjax._pooling import target
from rvjax._pooling.expansion import LEAST_DEGREE, Expansion
from rvjax._pooling.forms import NUM_BATCHES, spread_root
from rvjax._pooling.survey import has_closed_form
from rvjax._result import inputs, views
from rvjax._result.estimate import Estimate
from rvjax._result.inputs import Structure
from rvjax.models._base import Model
from rvjax.priors import as_prior
from rvjax.summaries._reducing import check_smooth, draws_of, reduce_at

_MOST_SCORES = 2**14  # that a polynomial is fitted to
_OF_WRONG_SCORES = (Status.NO_SCORE | Status.SCORE_MISMATCH).value


def _quantities(result: Estimate) -> tuple[Any, tuple[str, ...]]:
    """The draws as the model has them, and their labels."""
    return (result.values, result.names) if result.is_unconstrained else (result.draws, result.parameter_names)


def _check(result: Estimate) -> None:
    draws_of(result)
    check_smooth(result, "A derivative in the prior")
    if result.is_summary:
        raise ValueError("This takes the result of a fit, and not a summary. For another quantity, fit with a g.")


def _with_values(result: Estimate, changes: np.ndarray, control: Control) -> np.ndarray:
    """(chains, draws, outputs, changes), whose means are the covariances. Errors in the centres are second order."""
    values = views.per_draw(result, result.values).astype(float) - views.columns(result)["mean"]
    changes = changes - (views.weights(result) * changes).mean((0, 1))
    changes -= np.asarray(reduce_at(result, changes, control).mean)
    return values[..., None] * changes[:, :, None]


def _as_tree_result(result: Estimate, found: dict[str, Any], control: Control, names: list[str]) -> Estimate:
    new = reduce_at(result, found, control, names)
    return dataclasses.replace(new, notes=result.notes)  # none of these is a summary of unconstrained values


def _at_draws(result: Estimate, name: str, given: Any) -> np.ndarray:
    """(chains, draws), from a function of one draw or from ready values. Further axes are summed."""
    grid = views.grid(result)
    leading = grid[not result.has_chains :]
    found = inputs.evaluate(given, _quantities(result)[0], leading, f"{name}(draw)") if callable(given) else given
    found = np.asarray(as_finite(name, found), float)
    if found.shape[: len(leading)] != leading:
        raise ValueError(f"{name} needs a value for each draw, shaped {leading}, but has shape {found.shape}.")
    return found.reshape(*grid, -1).sum(2)


def sensitivity(
    result: Estimate,
    model: Model | None = None,
    *,
    log_prior: Any = None,
    log_likelihood: Any = None,
    control: Control = Polynomial(),
) -> Estimate:
    """How far each mean moves as the prior, or the likelihood, is raised to a power.

    Its `mean` is a dict with "prior" and "likelihood", each shaped like the result's: the derivative in the log of the
    power, at a power of one. Doubling the power moves a mean by about 0.7 times that. Compare that with its `sd`.

    Reference: Kallioinen, Paananen, Bürkner and Vehtari (2024), Detecting and diagnosing prior and likelihood
    sensitivity with power-scaling.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        model: The one that was fitted, for its prior. A result of `Hierarchical` or `NumPyro` needs none.
        log_prior: In place of the model's: a JAX function of one draw, or its values at the draws. For a result of
            `from_numpyro`, `Hierarchical` or `NumPyro`, a draw is what the result has the means of.
        log_likelihood: Likewise. By default the model's if it has a closed form, and otherwise one that is fitted to
            the result's scores.
        control: As in `reduce_variance`.
    """
    _check(result)
    stored = read(LikelihoodReport, result.details)
    if model is not None and not isinstance(model, Model):
        raise TypeError(f"model must be the one that was fitted, not a {type(model).__name__}. Or pass log_prior.")
    if model is not None and not model.is_composite:
        if result.is_unconstrained or not (hasattr(result.draws, "shape") and _has_parameters_of(result, model)):
            raise ValueError(f"This result is not one of a model with the parameters {model.parameter_names}.")
        log_prior = model.prior.log_prob if log_prior is None else log_prior
        log_likelihood = model.log_likelihood if log_likelihood is None and has_closed_form(model) else log_likelihood
    log_prior = stored.log_prior if log_prior is None else log_prior
    log_likelihood = stored.log_likelihood if log_likelihood is None else log_likelihood
    if log_prior is None:
        raise ValueError("A result does not hold its prior. Pass the model, or log_prior.")
    shifts = np.zeros((*views.grid(result), 0))
    notes: tuple[str, ...] = ()
    if log_likelihood is None:
        log_likelihood, shifts, notes = _fit_to_scores(result, log_prior)
    parts = (_at_draws(result, "log_prior", log_prior), _at_draws(result, "log_likelihood", log_likelihood))
    products = _with_values(result, np.stack(parts, 2), control)

    shaped, kinds = Structure.of(result.mean, 0).unflatten, ("likelihood", "prior")
    found = {kind: shaped(products[..., 1 - place]) for place, kind in enumerate(kinds)}
    new = _as_tree_result(result, found, control, [f"{kind}: {name}" for kind in kinds for name in result.names])
    # Only the likelihood has been fitted, so only its entries have that error.
    rows = (views.rows(result, result.values), np.concatenate(shifts), views.weights(result).reshape(-1, 1))
    error = shaped(np.sqrt(variance_from_shifts(*rows)).astype(float_dtype()))
    mcse, plain = (
        {**bar, "likelihood": jax.tree.map(np.hypot, bar["likelihood"], error)} for bar in (new.mcse, new.plain_mcse)
    )
    return dataclasses.replace(new, mcse=mcse, plain_mcse=plain, notes=new.notes + notes)


def _has_parameters_of(result: Estimate, model: Model) -> bool:
    """`reduce_variance` numbers them."""
    size = len(model.parameter_names)
    return result.parameter_names in (model.parameter_names, tuple(f"theta[{k}]" for k in range(size)))


def _fit_to_scores(result: Estimate, log_prior: Any) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """The log-likelihood at the draws, its shifts, and any warning."""
    if result.is_unconstrained or not callable(log_prior):
        raise ValueError("The likelihood cannot be told from the prior here. Pass log_likelihood too.")
    if int(doubts(result)) & _OF_WRONG_SCORES:
        raise ValueError("This result's scores are in doubt, so they give no likelihood. Pass log_likelihood.")
    leading = views.grid(result)[not result.has_chains :]
    slopes = inputs.evaluate(jax.grad(lambda draw: log_prior(draw).sum()), result.draws, leading, "log_prior(draw)")
    rows, scores, of_prior = (np.asarray(views.rows(result, x), float) for x in (result.draws, result.scores, slopes))
    kept = np.flatnonzero(views.weights(result).ravel() > 0)
    kept = kept[:: -(-len(kept) // _MOST_SCORES)]
    points, scores = rows[kept], (scores - of_prior)[kept]
    information = -np.linalg.solve((root := spread_root(points)) @ root.T, (points - points.mean(0)).T @ scores)
    batches = np.arange(len(kept)) * NUM_BATCHES // len(kept)  # runs of draws, which are nearly independent
    form = Expansion(points, scores, batches, information / len(kept))
    reading = target.read(form, rows)
    note = (
        f"With {rows.shape[1]} parameters and these draws, only a quadratic could be fitted to the likelihood. The "
        f"error bars of its entries leave out the misfit, which is small if the posterior is nearly normal."
    )
    shifts = np.asarray(reading.inspection.shifts).reshape(*views.grid(result), -1)
    return reading.values.reshape(leading), shifts, (note,) * (form.degree < LEAST_DEGREE)


def derivatives(
    result: Estimate,
    prior: Callable[[Any], Any],
    value: Any,
    *,
    names: Sequence[str] | None = None,
    control: Control = Polynomial(),
) -> Estimate:
    """The derivatives of a result's means and of the log evidence, in a hyperparameter of its prior.

    Its `mean` is a dict. "mean" is shaped like the result's, with the axes of `value` last, and "log_evidence" is
    like `value`. That entry is left out for a prior that is not normalised, and a function is trusted to be.

    Args:
        result: Of `estimate`, `reduce_variance` or an adapter.
        prior: A JAX function from the hyperparameter to a prior, such as `lambda scale: priors.Normal(0, scale)`.
        value: The hyperparameter in the fit: a number or an array.
        names: The parameters that this prior covers, in order. By default all. For a result of `from_numpyro`,
            `Hierarchical` or `NumPyro` they are required, and are among its `names`.
        control: As in `reduce_variance`.
    """
    _check(result)
    tree, labels = _quantities(result)
    if names is None and result.is_unconstrained:
        raise ValueError(f"Pass names, to say which of {labels[:10]} and so on this prior covers.")
    names = labels if names is None else [names] if isinstance(names, str) else list(names)
    if not names or not set(names) <= set(labels):
        raise ValueError(f"names must be among {labels[:20]}, not {[name for name in names if name not in labels]}.")
    if not callable(prior):
        raise TypeError("prior must be a function of the hyperparameter, such as lambda s: rvjax.priors.Normal(0, s).")
    value = np.asarray(as_tree("value", value), float_dtype())
    rows = views.rows(result, tree)[:, list(map(labels.index, names))]
    own = as_prior(prior(value))
    if not own.fits(len(names)):
        raise ValueError(f"The prior must fit {names[:20]}: give each argument one value, or one for each. See names.")
    if _moves_a_bound(prior, value):
        raise ValueError(
            "This hyperparameter moves a bound of the prior, and the draws say nothing of what lies beyond it. Take "
            "finite differences of two fits."
        )
    slope = jax.grad(lambda hyper, row: as_prior(prior(hyper)).log_prob(row))
    found = jax.jit(full_precision(jax.vmap(lambda row: (own.log_prob(row), slope(value, row)))))(rows)
    if not all(np.isfinite(part).all() for part in found):
        raise ValueError(f"At some draws, prior({value}) is zero or has no derivative. Pass the prior that was fitted.")

    changes = np.asarray(found[1], float).reshape(*views.grid(result), -1)
    products = np.moveaxis(_with_values(result, changes, control), 3, 0)
    by_output = jax.tree.map(
        lambda leaf: np.moveaxis(leaf, 0, -1).reshape(*leaf.shape[1:], *value.shape),
        Structure.of(result.mean, 0).unflatten(products),
    )
    entries = [f" / d value[{', '.join(map(str, index))}]" * bool(index) for index in np.ndindex(value.shape)]
    wanted = {"mean": by_output} | {"log_evidence": changes.reshape(*changes.shape[:2], *value.shape)}
    rows_named = ["log evidence"] * own.is_normalised() + list(result.names)
    if not own.is_normalised():
        del wanted["log_evidence"]
    return _as_tree_result(result, wanted, control, [f"d {name}{entry}" for name in rows_named for entry in entries])


def _moves_a_bound(prior: Callable[[Any], Any], value: np.ndarray) -> bool:
    """By a small step, since a bound may not be traceable."""
    step = 1e-3 * (np.abs(value) + 1e-3) * np.random.default_rng(0).uniform(0.5, 1, value.shape)
    boxes = [as_prior(prior(np.asarray(point, value.dtype))).box() for point in (value, value + step)]
    return not all(map(np.array_equal, *boxes))
