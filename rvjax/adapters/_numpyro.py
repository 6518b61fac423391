"""NumPyro runs."""

from collections.abc import Callable
from typing import Any

import jax

from rvjax._controls.base import Control
from rvjax._controls.polynomial import Polynomial
from rvjax._core.extras import require
from rvjax._result.estimate import Estimate
from rvjax._result.reduce import reduce_variance
from rvjax.adapters._gradients import at_each_draw


def from_numpyro(mcmc: Any, g: Callable[[Any], Any] | None = None, *, control: Control = Polynomial()) -> Estimate:
    """Reduced-variance means of the sites of a finished NumPyro `MCMC` run, deterministic ones included.

    The control variates live in NumPyro's unconstrained space, as do the result's `draws` and `scores`.

    Args:
        mcmc: After its `run`.
        g: A function of one dict of constrained sites. By default the sites themselves.
        control: As in `reduce_variance`.
    """
    infer = require("numpyro.infer", "numpyro")
    if not isinstance(mcmc, infer.MCMC) or mcmc.last_state is None:
        raise ValueError("from_numpyro takes a numpyro.infer.MCMC object after its run().")
    samples = mcmc.get_samples(group_by_chain=True)
    leading = jax.tree.leaves(samples)[0].shape[:2]
    model = getattr(mcmc.sampler, "model", None) or getattr(mcmc.sampler, "_model", None)
    if model is None:
        potential, draws = mcmc.sampler._potential_fn, samples
    else:
        # NumPyro keeps the arguments of the run only in these attributes.
        args, kwargs = mcmc._args, mcmc._kwargs
        info = infer.util.initialize_model(jax.random.key(0), model, model_args=args, model_kwargs=kwargs)
        potential, latent = info.potential_fn, {name: samples[name] for name in info.param_info.z}
        for name, site in info.model_trace.items():
            if site["type"] == "sample" and name in samples and name not in latent:
                raise ValueError(
                    f"Site {name!r} is discrete and was sampled, so it has no score. Enumerate it instead."
                )
        draws = at_each_draw(lambda sites: infer.util.unconstrain_fn(model, args, kwargs, sites), latent, leading)
    scores = at_each_draw(jax.grad(lambda point: -potential(point)), draws, leading)
    values = samples if g is None else at_each_draw(g, samples, leading)
    return reduce_variance(draws, scores, values, control=control, has_chains=True)
