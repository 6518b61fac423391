"""`estimate`: the three stages in a row, on the host or by a plan."""

from collections.abc import Callable
from typing import Any

import jax

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core import devices as placement
from rvjax._inference.driver import Options, fit_on_host
from rvjax._inference.planned import fit_by_plan
from rvjax._inference.pooled import fit_composite
from rvjax._inference.progress import with_bar
from rvjax._inference.tuned import TunedPlan
from rvjax._result.estimate import Estimate
from rvjax._storage.archive import FilePath
from rvjax.models._base import Model
from rvjax.models._composite.base import Composite
from rvjax.samplers._base import Sampler
from rvjax.scores._base import ScoreMethod


@with_bar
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
    precision: float | None = None,
    target_mcse: Any = None,
    max_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    devices: placement.Devices = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    checkpoint_interval: float = 30.0,
    progress: bool | None = None,
    plan: TunedPlan | None = None,
    max_seconds: float | None = None,
) -> Estimate:
    """Estimates the posterior mean of `g`: `sample`, `score` and `reduce_variance` in a row.

    A sampler's own scores are used where it has them, unless `num_simulations` or `score_method` is given. After
    warm-up, Ctrl-C returns an estimate from the work done so far, with a warning. Settings left as None suit the
    model and the hardware, and `Estimate.explain` says what they were.

    Args:
        key: A JAX key, typed or legacy.
        model: A model from `rvjax.models`. `Hierarchical` and `NumPyro` have their own sampler and likelihoods, stop
            by default at 0.02 posterior sd, and take no `draws`, `plan`, `thin`, `init` or options for scores.
        g: A JAX function from one parameter vector to a scalar, array or pytree.
            By default the parameters.
        draws: Posterior draws from any sampler, which skips sampling: an array, or with the parameters' names an
            `InferenceData`, a `DataTree`, an xarray object, a DataFrame or a dict. An earlier result's
            weights and warnings carry over, and so do divergences that the draws record.
        num_draws: Draws kept from each chain. By default a small model stops once every mcse is under 0.003 posterior
            sd, and a run that has nearly converged is doubled, once, or with `Langevin` twice.
        num_chains: Chains, which advance together.
        num_simulations: The paper's K: the simulations behind the score at each draw.
        control: The family of control variates and how to fit it.
        sampler: One from `rvjax.samplers`.
        score_method: One from `rvjax.scores`.
        precision: Does the least work that brings every mcse under this share of its posterior sd, such as 0.02,
            with 400 effective draws for the intervals.
        target_mcse: Likewise, for an mcse in the outputs' own units: one number, or one for each.
        max_draws: The cap on draws per chain for either. By default 20 times `num_draws`, or a run of full length.
        num_warmup: Steps spent tuning the sampler, and discarded.
        thin: Steps for each draw kept.
        init: Where the chains start, shaped (d,) or (chains, d).
        devices: A count or a list of devices. It does not change the result.
        chunk_size: Draws between checks for an interrupt, at most 64. It does not change the result.
        checkpoint: A file that holds the run's state. If it exists, the run resumes from it.
        checkpoint_interval: Seconds between writes of that file.
        progress: Whether to show a bar with the time left. By default only in a terminal or notebook, on long runs.
        plan: From `tune`, which then takes all the other options. The call is then a pure function of the key and the
            model, which works under `jit`, `vmap`, `pmap` and `grad`.
        max_seconds: After about so many it returns what it has, with a warning. With `checkpoint`, the next call goes
            on from there.

    Example:
        >>> import jax, rvjax
        >>> result = rvjax.estimate(jax.random.key(0), rvjax.models.Exponential(4.0))
        >>> round(float(result.mean[0]), 2), result.warnings
        (0.5, ())
    """
    options = Options.among(locals())
    if plan is None and isinstance(model, Composite):
        return fit_composite(key, model, g, options, draws)
    if plan is None:
        return fit_on_host("estimate", key, model, g, options, draws).result
    if given := [*options.given(), *["draws"] * (draws is not None)]:
        raise ValueError(f"A plan has settled the options, so leave out {given[0]}. rvjax.tune takes them.")
    return fit_by_plan(key, model, g, plan)
