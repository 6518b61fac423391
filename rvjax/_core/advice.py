"""What to change for each kind of trouble, by what the caller is able to change.

A result's `context` holds these words about its call. They decide nothing but the wording of advice.

| word | the call |
|---|---|
| sampled | ran one of rvjax's samplers |
| langevin | ran the Langevin sampler |
| model | had an rvjax model, which gave the scores |
| selection | had a `SpikeAndSlab` |
| network, latent, filter, unnormalised | had a model of this kind |
| own_simulator, own_density, own_proposal, own_transition | supplied this function |
| built_proposal | had latents whose proposal rvjax built from the user's density |
| simulated_transition, diffusion | had a transition with no density; had an SDE |
| sampler_length, score_length | set the length of these simulations, in place of the default |
| numpyro, pymc, stan, blackjax, smc | had draws from this sampler |
| from_stan | was that adapter, which read the scores itself |
| evidence, recommend, simulate | was `log_evidence` or `recommend`, or one that simulates networks |
| summary | was one of `rvjax.summaries` |
| precision | asked for one |
| planned | followed a plan from `tune`, which takes the options |
| pooled, likelihood | fitted a `Hierarchical` or `NumPyro` model, or was `likelihood`; was the latter |
| max_seconds | ran out of them |
| fallback | started again with a second sampler |
| x64 | ran in double precision |
"""

from collections.abc import Collection

from rvjax._core.status import Status

_LONGER_RUN = (
    (
        "fallback network",
        "Langevin steps had failed before these, as they do where simulations jump between sparse and dense networks. "
        "The model is probably near degeneracy for these data: try a smaller decay, add terms for the groups or hubs "
        "that it leaves out, or narrow the prior.",
    ),
    ("pooled", "Raise num_draws or num_warmup. If the chains disagree, the posterior may have several modes."),
    ("sampled", "Raise num_draws, thin or num_warmup."),
    ("recommend", "Raise num_draws."),
    ("numpyro", "Raise num_samples or num_warmup in MCMC."),
    ("pymc", "Raise draws or tune in pymc.sample."),
    ("stan", "Raise Stan's number of sampling or warm-up iterations."),
    ("smc", "Use more particles, and more MCMC steps after each resampling."),
    ("blackjax", "Run the chains for longer, or raise burn_in."),
    ("", "Run the chains for longer, or drop more of their early draws."),
)
_SAMPLER_IN_DOUBT = "The sampler may not have reached the whole posterior: run it for longer, with smaller steps."
_FOR_A_PLAN = " Options go to rvjax.tune. Or fit these data without the plan, as estimate_each does after trouble."

# The first entry whose words are all in the context applies.
_ADVICE: dict[Status, tuple[tuple[str, str], ...]] = {
    Status.NON_FINITE: (("", "Call outside jit, which names the entry at fault."),),
    Status.WRONG_SIMULATOR: (
        ("", "Check that both use theta in the same order, direction and scale, and the same coding of the data."),
    ),
    Status.STUCK: (
        ("pooled", "Raise num_warmup, or check that the density is smooth."),
        ("sampled", "Raise num_warmup, or pass another init."),
        ("", "Run the sampler again with smaller steps, a longer warm-up or another start."),
    ),
    Status.UNWEIGHED_MODES: (
        ("", "Identify the model, by ordering its labels or with a prior that keeps to one mode, or raise num_warmup."),
    ),
    Status.UNCONVERGED: _LONGER_RUN,
    Status.FEW_DRAWS: _LONGER_RUN,
    Status.SCORE_MISMATCH: (
        ("pooled", "Raise num_warmup, or check that the density has no jump, which a constraint should replace."),
        ("sampled sampler_length", "Raise the sampler's num_sweeps, or leave it unset."),
        (
            "sampled own_transition",
            "Check that each log-density belongs to its draw function, and that theta moves no state except "
            "through a density. If so, raise num_particles and num_draws.",
        ),
        (
            "sampled own_proposal",
            "Check that draw returns its own log-density, and that the support of the latents does not depend "
            "on theta. If so, raise num_draws.",
        ),
        (
            "sampled built_proposal",
            "Check that the support of the latents does not depend on theta. If so, raise num_draws.",
        ),
        (
            "sampled unnormalised",
            "Check that log_density is smooth and fits the simulator, or raise num_draws.",
        ),
        ("sampled own_simulator", "Check that the simulator and the statistics are of one model, or raise num_draws."),
        (
            "sampled own_density",
            "Check that the density has no jump and that its bounds are declared, or raise num_draws.",
        ),
        ("langevin selection", "Take smaller steps, with sampler=rvjax.samplers.Langevin(step_size=0.4)."),
        ("langevin", "Take smaller steps, with sampler=rvjax.samplers.Langevin(step_size=0.2), or use Exchange()."),
        ("sampled", "The chains may not have reached the whole posterior: raise num_draws and num_warmup."),
        ("recommend", "The chains may not have reached the whole posterior: raise num_draws."),
        ("model", "Check that the draws come from this model's posterior, with the same prior and parameter order."),
        ("numpyro", f"{_SAMPLER_IN_DOUBT} Or the model's density has a jump, which a constraint should replace."),
        ("pymc", f"Check that the model still holds the data that it was sampled with. {_SAMPLER_IN_DOUBT}"),
        (
            "from_stan",
            f"{_SAMPLER_IN_DOUBT} Or the density has a jump, such as a limit that a parameter's declaration lacks.",
        ),
        (
            "stan",
            "Stan's g_ columns are minus the scores, of the unconstrained draws in the same file. Pass the diagnostic "
            "and output tables to rvjax.adapters.from_stan.",
        ),
        (
            "blackjax own_density",
            "Check that logdensity_fn is the density that was sampled, and raise burn_in. If the posterior is "
            "cut off at a bound, pass bounds=.",
        ),
        ("blackjax", f"{_SAMPLER_IN_DOUBT} If the posterior is cut off at a bound, pass bounds=."),
        (
            "",
            "Check the sign (a score is the gradient of the log posterior, not of a potential), that draws and "
            "scores are in the same space and order, and that the chains converged. If the posterior is cut off "
            "at a bound, pass bounds=.",
        ),
    ),
    Status.NO_SCORE: (
        ("simulated_transition", "For control variates, pass log_initial and log_transition."),
        ("diffusion", "Use coordinates, such as logs, that keep paths in the state space, and a continuous emission."),
        ("", "Keep only the random quantities in the state, and apply theta to them in the transition and emission."),
    ),
    Status.OVERFITTED: (("", "Leave control unset, or give this one more draws."),),
    Status.INVALID_CONTROL: (("", "Leave control unset: the default damps its trial functions in heavy tails."),),
    Status.HEAVY_TAILS: (
        ("", "Report its quantiles (rvjax.summaries.quantiles), or the mean of a tamer function such as its log."),
    ),
    Status.LOW_PRECISION: (
        ("numpyro x64", "Reparametrise the model, so that no value lies so close to a bound or so far from zero."),
        ("numpyro", "Sample again after numpyro.enable_x64(), or reparametrise the model."),
        ("x64", "Centre or rescale the parameters."),
        ("", "Centre the parameters, or call jax.config.update('jax_enable_x64', True) before sampling."),
    ),
    Status.UNEVEN_WEIGHTS: (
        ("evidence", "Raise num_points, or pass draws= from a longer run."),
        ("smc", "Use more particles, or smaller tempering steps."),
        ("", "Use more draws, or a proposal closer to the posterior."),
    ),
    Status.SIMULATION_BIAS: (
        ("pooled", "A narrower prior may keep the model where it mixes faster. Alone, estimate can run longer ones."),
        ("simulate", "Compare with longer ones, from rvjax.networks.simulate(num_sweeps=...)."),
        ("score_length latent", "Raise the score method's num_rounds, or leave it unset."),
        ("latent", "Raise num_simulations."),
        ("sampler_length score_length", "Raise num_sweeps in the sampler and the score method, or leave it unset."),
        ("sampler_length", "Raise the sampler's num_sweeps, or leave it unset."),
        ("score_length", "Raise the score method's num_sweeps, or leave it unset."),
        ("langevin", "Ask for longer ones than rvjax chooses, with sampler=rvjax.samplers.Langevin(num_sweeps=...)."),
        ("evidence", "A narrower prior may keep the model where it mixes faster."),
        (
            "sampled",
            "Ask for longer ones than rvjax chooses, with sampler=rvjax.samplers.Exchange(num_sweeps=...) and "
            "score_method=rvjax.scores.Averaged(num_sweeps=...).",
        ),
        ("", "Ask for longer ones than rvjax chooses, with score_method=rvjax.scores.Averaged(num_sweeps=...)."),
    ),
    Status.DEGENERATE: (
        ("network", "Use gwesp or gwdegree in place of triangle or kstar terms, or a narrower prior."),
        ("own_simulator", "Give sweep a move that crosses between the modes, or use a narrower prior."),
        ("", "Use a narrower prior, which keeps the parameters from where that happens."),
    ),
    Status.UNDECLARED_BOUND: (
        ("model own_density", "Declare it with the model's bounds=, or with priors.Truncated(prior, low, high)."),
        ("model", "Declare it with priors.Truncated(prior, low, high)."),
        ("recommend", "Declare it with priors.Truncated(prior, low, high)."),
        (
            "pymc",
            "For a variable with no transform, pass bounds={name: (low, high)}. Otherwise write the limit as the "
            "bound of a variable's own distribution, and sample again.",
        ),
        ("numpyro", "Write the limit as the support of the site's own distribution, and sample again."),
        ("stan", "Declare the limit with the parameter, as in real<lower=0>, and sample again."),
        ("", "Pass bounds=(low, high). If there is no such bound, the sampler misses that tail: take smaller steps."),
    ),
    Status.COLLAPSED_PARTICLES: (
        ("own_transition", "Raise the model's num_particles, or give it a proposal that looks at the observation."),
        ("filter", "Raise the model's num_particles."),
        (
            "own_proposal",
            "Give draw a proposal closer to the latents' posterior, and pass grouped=True if the data have "
            "independent groups.",
        ),
        ("built_proposal", "Pass grouped=True if the data have independent groups, or a draw of your own."),
        ("sampled", "Pass sampler=rvjax.samplers.PseudoMarginal(num_particles=...) with a few hundred."),
        ("", "Raise num_simulations."),
    ),
    Status.TARGET_MISSED: (
        ("evidence", "Raise target_error."),
        ("planned", "Ask for a smaller error than you need."),
        ("precision", "Raise max_draws or precision."),
        ("", "Raise max_draws or target_mcse."),
    ),
    Status.NOT_FITTED: (("", "Pass it to rvjax.estimate alone."),),
    Status.OUTSIDE_REGION: (
        ("pooled", "No simulations could cover them: use narrower priors, or drop a term that the data barely inform."),
        ("", "Call loglik.refine(key, model, draws) with the draws of its own parameters, and sample again."),
    ),
    Status.DOUBTFUL_LIKELIHOOD: (("", "Print it, and follow its advice."),),
    Status.UNSUITED_PLAN: (("", "Tune on data that are more like these."),),
    Status.NOT_COALESCED: (("", "The coupling is too strong for them: use simulator='gibbs'."),),
    Status.DIVERGENT: (
        ("pooled", "Smaller steps did not mend it. Use narrower priors, or in a program write groups as non-centred."),
        ("selection", "Pass sampler=rvjax.samplers.Langevin(step_size=0.3), or merge the rarest categories."),
        (
            "langevin",
            "The posterior ends abruptly. Pass sampler=rvjax.samplers.Exchange(), which is exact, or "
            "Langevin(step_size=0.1), or use a narrower prior.",
        ),
        ("numpyro", "Reparametrise the model (non-centred, if it is hierarchical), or raise target_accept_prob."),
        ("pymc", "Reparametrise the model (non-centred, if it is hierarchical), or raise target_accept."),
        ("stan", "Reparametrise the model (non-centred, if it is hierarchical), or raise adapt_delta."),
        ("", "Reparametrise the model (non-centred, if it is hierarchical), or take smaller steps."),
    ),
    Status.UNADJUSTED: (("", "Use a sampler with an accept step, or check that smaller steps give the same answer."),),
    Status.DISCRETISATION: (("", "Pass a larger num_latent, or write the SDE in smoother coordinates."),),
    Status.INTERRUPTED: (
        ("max_seconds", "It reached max_seconds. Raise that, or call again: with checkpoint= it goes on from there."),
        ("", "Run it again; with checkpoint= it goes on from where it stopped."),
    ),
}


def advise(flag: Status, context: Collection[str]) -> str:
    advice = next(text for words, text in _ADVICE[flag] if set(words.split()) <= set(context))
    return advice + _FOR_A_PLAN * ("planned" in context)
