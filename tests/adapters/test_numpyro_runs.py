"""`from_numpyro` across NumPyro's kernels and options: each is right, flagged or clearly refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from truth import assert_near, key

import rvjax
from rvjax._core.status import Status
from rvjax.adapters import from_numpyro

pytestmark = pytest.mark.promotes

slow = pytest.mark.slow
adapt = functools.partial(from_numpyro, control=rvjax.Polynomial(1))
ROUGH = 0.2  # sds: the error of 25 independent draws, since some kernels mix slowly
MEANS = {"s": 1.5, "m": 1.5}


def model():
    numpyro.sample("m", dist.Normal(numpyro.sample("s", dist.Gamma(3.0, 2.0)), 1))


def run(kernel, fields=(), start=None, **options):
    sizes = {"num_warmup": 300, "num_samples": 1000, "progress_bar": False, "chain_method": "vectorized"}
    mcmc = infer.MCMC(kernel, **sizes | options)
    mcmc.run(key(0), extra_fields=fields, init_params=start)
    return mcmc


def assert_right(result, means):
    assert not result.status & (Status.SCORE_MISMATCH | Status.LOW_PRECISION | Status.DIVERGENT | Status.NON_FINITE)
    for name, mean in means.items():
        assert_near(result, mean, ceiling=ROUGH, name=name)


@pytest.mark.slow
def test_divergences_are_counted_and_flagged():
    mcmc = run(infer.HMC(model, step_size=0.9, adapt_step_size=False, adapt_mass_matrix=False))
    result = adapt(mcmc)
    assert result.details["num_divergent"] == mcmc.get_extra_fields()["diverging"].sum() > 0
    assert result.details["num_divergent"].dtype == np.int32
    assert result.status & Status.DIVERGENT and result.context == ("numpyro",)


@pytest.mark.parametrize("replayed", [False, pytest.param(True, marks=slow)])
def test_a_potential_with_the_postprocessing_that_numpyro_made(replayed):
    def source():
        model()
        if replayed:
            numpyro.deterministic("one", 1.0)

    info = infer.util.initialize_model(key(0), source)
    kernel = infer.BarkerMH(potential_fn=info.potential_fn)
    assert_right(adapt(run(kernel, start=info.param_info.z, postprocess_fn=info.postprocess_fn)), MEANS)


@slow
def test_postprocessing_of_the_users_own():
    def cubed(z):
        return {"s": jnp.exp(z["s"]), "m": z["m"] ** 3}

    # E log s = digamma(3) - log 2, and E m^3 = E s^3 + 3 E s.
    assert_right(adapt(run(infer.BarkerMH(model), postprocess_fn=lambda z: z)), {"s": 0.229637, "m": 1.5})
    assert_right(adapt(run(infer.BarkerMH(model), ("z.m",), postprocess_fn=cubed)), {"s": 1.5, "m": 12})
    with pytest.raises(ValueError, match=r"postprocess_fn changed.*'z\.m'"):
        adapt(run(infer.BarkerMH(model), postprocess_fn=cubed))
    with pytest.raises(ValueError, match="postprocess_fn.*as g"):
        adapt(run(infer.BarkerMH(potential_fn=lambda x: x**2 / 2), start=0.0, postprocess_fn=jnp.abs))


def test_an_unstored_site_is_named():
    with pytest.raises(ValueError, match=r'Remove "~z\.s" from extra_fields'):
        adapt(run(infer.BarkerMH(model), ("~z.s",), num_samples=10))


@slow
def test_an_unstored_site_is_taken_from_the_samplers_state():
    assert_right(adapt(run(infer.BarkerMH(model), ("~z.s", "z.s"))), {"m": 1.5})


@slow
def test_small_shares_of_a_simplex_get_the_samplers_own_scores():
    """One less the first shares keeps few digits of what is left for the last ones."""
    weights = np.float32([2000, 2, 0.5, 2])
    mcmc = run(infer.NUTS(lambda: numpyro.sample("p", dist.Dirichlet(weights))), ("z_grad", "z.p"))
    # Hidden from the adapter, these are the truth.
    states, gradients = mcmc._states.pop("z.p"), mcmc._states.pop("z_grad")["p"]
    result = adapt(mcmc)
    np.testing.assert_allclose(result.draws["p"], states, atol=0.01)
    np.testing.assert_allclose(result.scores["p"], -gradients, atol=0.01)
    assert_right(result, {"p": weights / weights.sum()})


@slow
@pytest.mark.parametrize(
    ("prior", "fields"),
    [
        (dist.Dirichlet(np.float32([15.1, 5.1, 0.1, 0.1])), ()),
        (dist.Dirichlet(np.float32([15.1, 5.1, 0.1, 0.1])), ("z.p", "z_grad")),
        (dist.Beta(5.0, 0.1), ()),
        (dist.Uniform(1e6, 1e6 + 1), ()),
    ],
)
def test_values_that_rounding_erased_are_flagged(prior, fields):
    assert adapt(run(infer.NUTS(lambda: numpyro.sample("p", prior)), fields)).status & Status.LOW_PRECISION


@slow
def test_ordinary_constrained_sites_are_not_flagged():
    def constrained():
        numpyro.sample("p", dist.Dirichlet(jnp.ones(5)).expand([2]).to_event(1))
        numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
        numpyro.sample("small", dist.Beta(2.0, 1e4))

    assert_right(adapt(run(infer.NUTS(constrained, target_accept_prob=0.95))), {"p": 0.2, "small": 2 / 10002})


def draw_m(rng_key, gibbs_sites, hmc_sites):
    return {"m": hmc_sites["s"] + jax.random.normal(rng_key)}


@slow
@pytest.mark.parametrize(
    ("kernel", "options", "records"),
    [
        (infer.NUTS(model, target_accept_prob=0.95), {"thinning": 3, "num_chains": 2}, True),
        (infer.HMC(model, trajectory_length=1.5, target_accept_prob=0.95), {}, True),
        (infer.AIES(model), {"num_chains": 10}, False),
        (infer.ESS(model, randomize_split=False), {"num_chains": 10}, False),
        (infer.HMCGibbs(infer.NUTS(model), draw_m, ["m"]), {}, False),
        (
            infer.HMCGibbs(infer.NUTS(model, target_accept_prob=0.99), draw_m, ["m"]),
            {"fields": ("hmc_state.diverging",)},
            True,
        ),
    ],
    ids=["thinned", "HMC", "AIES", "ESS", "HMCGibbs", "HMCGibbs with divergences"],
)
def test_other_kernels(kernel, options, records):
    result = adapt(run(kernel, **options))
    assert_right(result, MEANS)
    assert ("num_divergent" in result.details) == records


@slow
def test_the_sample_adaptive_kernel():
    """It reaches the tails so slowly that a run may be flagged, but the error bar must hold."""
    mcmc = run(infer.SA(model), num_warmup=3000, num_samples=20000)
    result = adapt(mcmc)
    for name, mean in MEANS.items():
        assert_near(result, mean, ceiling=ROUGH, name=name)
    assert result.details["num_divergent"] == mcmc.get_extra_fields()["diverging"].sum()


@slow
def test_kernels_without_valid_scores_or_error_bars_are_refused():
    def subsampled():
        centre = numpyro.sample("m", dist.Normal())
        with numpyro.plate("rows", 20, subsample_size=5):
            numpyro.sample("y", dist.Normal(centre), obs=numpyro.subsample(jnp.arange(20.0) / 10, event_dim=0))

    def mixture():
        numpyro.sample("m", dist.Normal(numpyro.sample("k", dist.Bernoulli(0.5))))

    for kernel, chains, message in (
        (infer.HMCECS(infer.NUTS(subsampled)), 1, "'rows' subsamples"),
        (infer.DiscreteHMCGibbs(infer.NUTS(mixture)), 1, "'k' is discrete"),
        (infer.ESS(model), 4, "randomize_split=False"),
    ):
        with pytest.raises(ValueError, match=message):
            adapt(run(kernel, num_chains=chains, num_warmup=10, num_samples=10))


@slow
def test_supports_that_depend_on_other_sites():
    def nested(as_event, replayed):
        below = dist.Uniform(0, numpyro.sample("s", dist.Gamma(3.0, 2.0))).expand([2])
        numpyro.sample("u", below.to_event(1) if as_event else below)
        if replayed:
            numpyro.deterministic("one", 1.0)

    for options in ((False, False), (True, True)):
        mcmc = run(infer.BarkerMH(functools.partial(nested, *options)), num_samples=4000)  # so that R-hat passes
        assert_right(adapt(mcmc), {"s": 1.5, "u": 0.75})
    # NumPyro may overlook the dependence inside an event, and store values from a fixed interval.
    mcmc = run(infer.BarkerMH(functools.partial(nested, True, False)), num_samples=4000)
    try:
        assert_right(adapt(mcmc), {"s": 1.5, "u": 0.75})
    except ValueError as error:
        assert "numpyro.deterministic" in str(error)


@slow
def test_a_model_that_scans():
    from numpyro.contrib.control_flow import scan

    def walk():
        scan(lambda x, _: (numpyro.sample("x", dist.LogNormal(jnp.log(x), 0.3)), None), 1.0, None, length=3)

    assert_right(adapt(run(infer.NUTS(walk))), {"x": np.exp(0.045 * np.arange(1, 4))})


def test_a_nan_deterministic_site_is_left_out_with_a_warning():
    def model():
        numpyro.deterministic("log_x", jnp.log(numpyro.sample("x", dist.Normal(1, 1))))

    result = adapt(run(infer.NUTS(model)))
    assert result.names == ("x",) and abs(result.mean["x"] - 1) < 1e-4
    assert len(result.warnings) == 1 and "'log_x' is NaN" in result.warnings[0]
