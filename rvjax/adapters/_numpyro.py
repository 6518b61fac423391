"""NumPyro runs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.extras import require
from rvjax._core.reports import ScoreReport, as_details
from rvjax._core.user_code import check_on_draws
from rvjax._result import views
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._edges import in_batches, with_edge_check
from rvjax.adapters._likelihoods import with_likelihoods
from rvjax.adapters._numpyro_space import check_density, stored_fields, target, unconstrained_draws
from rvjax.adapters._runs import at_each_draw, values_of, with_run_flags

_MAX_LOST = 1e-3  # the share of draws that rounding may erase, however wide the error bar


def from_numpyro(mcmc: Any, g: Callable[[Any], Any] | None = None, *, control: Control = Polynomial()) -> Estimate:
    """Reduced-variance means of the sites of a finished NumPyro `MCMC` run, deterministic ones included.

    The control variates live in NumPyro's unconstrained space, as do the result's `draws` and `scores`.
    The result warns of divergences, of a density that ends at an edge, and of values that rounding has erased.
    The error of any `rvjax.likelihood` in the model is in the mcse, and draws outside its region give a warning.

    Args:
        mcmc: After its `run`.
        g: A function of one draw from `mcmc.get_samples()`, usually a dict of constrained sites. By default
            the sites themselves.
        control: As in `reduce_variance`.
    """
    infer = require("numpyro.infer", "numpyro")
    if not isinstance(mcmc, infer.MCMC) or mcmc.last_state is None:
        raise ValueError("from_numpyro takes a numpyro.infer.MCMC object after its run().")
    if getattr(mcmc.sampler, "_randomize_split", False):
        raise ValueError(
            f"{type(mcmc.sampler).__name__} shuffled its chains at every step, which hides their autocorrelation "
            f"from the error bar. Run it with randomize_split=False."
        )
    samples, extra = stored_fields(mcmc)
    potential, space = target(mcmc)
    log_densities = in_batches(lambda point: -potential(point))
    check_density(mcmc, log_densities)
    draws, lost = unconstrained_draws(mcmc, space)

    check_on_draws("The model()", potential, draws, 2)
    values, notes = values_of(g, "g(sites)", samples)
    gradient = jax.jacfwd if getattr(mcmc.sampler, "_forward_mode_differentiation", False) else jax.grad
    if extra.get("z_grad") is not None:
        scores = jax.tree.map(np.negative, extra["z_grad"])
    else:
        scores = at_each_draw(gradient(lambda point: -potential(point)), draws, lost.shape)
    # A draw that was rounded onto a bound may have no score.
    scores = jax.tree.map(lambda x: np.where(lost[..., *[None] * (x.ndim - 2)] & ~np.isfinite(x), 0, x), scores)
    result = dataclasses.replace(reduce_variance(draws, scores, values, control=control, has_chains=True), notes=notes)

    # Gibbs kernels record theirs under a path, such as "hmc_state.diverging".
    flags = [np.asarray(flag) for name, flag in extra.items() if name.rpartition(".")[2] == "diverging"]
    # Misplacing a share of the draws moves a mean by about that share of an sd.
    table = views.columns(result)
    share = lost.mean()
    coarse = bool(share > _MAX_LOST or (share * table["sd"] > table["mcse"]).any())
    report = ScoreReport(is_transformed=_transformed(draws, samples))
    result = dataclasses.replace(result, details=result.details | as_details(report))
    result = with_likelihoods(with_edge_check(result, log_densities), lambda point: -potential(point), gradient)
    num_divergent = np.sum(flags) if flags else None
    return with_run_flags(result, ("numpyro",), num_divergent, unconstrained=True, rounded_share=share * coarse)


def _transformed(draws: Any, samples: Any) -> np.ndarray:
    """Which of the flattened parameters differ from the site whose name they have."""
    if not isinstance(draws, dict) or not isinstance(samples, dict):
        return np.zeros(sum(np.size(leaf[0, 0]) for leaf in jax.tree.leaves(draws)), bool)

    def differs(path: Any, free: Any) -> np.ndarray:
        site = samples.get(path[0].key, free) if len(path) == 1 else free
        return np.full(np.size(free[0, 0]), np.shape(site) != np.shape(free) or not np.allclose(site, free))

    return np.concatenate(jax.tree.leaves(jax.tree.map_with_path(differs, draws)))
