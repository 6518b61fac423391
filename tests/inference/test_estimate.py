import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from scipy import stats
from truth import GAMANEG, ISING, assert_agrees, assert_mean, assert_near, key

import rvjax
from rvjax import Polynomial, models, priors, samplers, scores
from rvjax.__main__ import main
from rvjax._core.settings import enable_x64

EXPONENTIAL = models.Exponential(4.0)


def gamaneg(**options):
    return models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)", **options)


def ising(**options):
    return models.Ising(rvjax.datasets.ising(), **options)


@pytest.mark.parametrize(("build", "exact"), [(gamaneg, GAMANEG), pytest.param(ising, ISING, marks=pytest.mark.slow)])
def test_the_defaults_are_right_and_precise(build, exact):
    result = rvjax.estimate(key(0), build())
    assert_agrees(result, exact.mean)
    assert (result.mcse <= 0.003 * np.array(exact.sd)).all()
    assert_agrees(rvjax.summaries.sd(result), exact.sd)


@pytest.mark.slow
def test_a_uniform_prior_that_cuts_the_lattices_posterior_off():
    result = rvjax.estimate(key(0), ising(prior=priors.Uniform(0.3, 0.44)))
    assert_agrees(result, truth.ising_truncated_mean(0.3, 0.44))
    assert result.mcse <= 0.003 * result.sd


@pytest.mark.slow
def test_short_simulations_warn():
    result = rvjax.estimate(key(0), ising(), score_method=scores.Averaged(num_sweeps=8))
    assert "bias may exceed the mcse" in " ".join(result.warnings)
    with pytest.warns(RuntimeWarning, match="too short"):
        rvjax.score(key(0), ising(), result.draws, score_method=scores.Averaged(num_sweeps=8))


def test_the_command_prints_the_table(capsys):
    main([])
    printed = capsys.readouterr()
    header, first, second, footer = printed.out.splitlines()
    assert (
        header.split()[:5] == ["mean", "sd", "2.5%", "97.5%", "mcse"]
        and second.startswith("kstar2")
        and "K = " in footer
    )
    assert abs(float(first.split()[1]) - GAMANEG.mean[0]) < 0.005 and printed.err == ""


@pytest.mark.devices
def test_the_stages_compose_and_g_may_be_a_pytree():
    chains = rvjax.sample(key(0), EXPONENTIAL)
    estimates = rvjax.score(key(1), EXPONENTIAL, chains.draws)
    assert estimates.shape == chains.draws.shape == (32, 1000, 1)
    assert_agrees(rvjax.reduce_variance(chains.draws, estimates), 0.5)
    result = rvjax.estimate(key(0), EXPONENTIAL, lambda theta: {"square": theta[0] ** 2}, draws=chains)
    assert_near(result, 6 / 16, ceiling=0.01, name="square")
    assert result.names == ("square",) and result.parameter_names == ("rate",)


@pytest.mark.parametrize("count", [1, 7, 2**14 + 1])
@pytest.mark.devices
def test_scores_average_exactly_k_simulations(count):
    rows = np.asarray(rvjax.score(key(0), EXPONENTIAL, np.full(1500, 0.5), num_simulations=count))
    assert_mean(rows, 2 - 4)
    assert_mean((rows + 2) ** 2, 4 / count)


def coin_flips(**options):
    """Twenty independent flips, seven of them heads."""
    return models.GibbsRandomField(np.arange(20) < 7, jnp.sum, prior=priors.Normal(0, 2), **options)


def flip_half(key, y, theta):
    which, value = jax.random.uniform(key, (2, 20))
    return jnp.where(which < 0.5, value < jax.nn.sigmoid(theta[0]), y)


@pytest.mark.parametrize(
    "options",
    [
        {"simulate": lambda key, theta: jax.random.uniform(key, (20,)) < jax.nn.sigmoid(theta[0])},
        pytest.param({"sweep": flip_half, "starts": [np.ones(20, bool)], "init": 2}, marks=pytest.mark.slow),
    ],
)
def test_a_users_own_gibbs_random_field(options):
    points = truth.grid((-5, 4, 400))
    log_density = 7 * points[:, 0] - 20 * np.logaddexp(0, points[:, 0]) + truth.log_normal_prior(points, 2)
    result = rvjax.estimate(key(0), coin_flips(**options), num_draws=250)
    assert_agrees(result, truth.posterior_mean(points, log_density))
    assert result.variance_reduction > 10


@pytest.mark.parametrize("chains", [1, 4])
@pytest.mark.slow
def test_few_chains_and_a_far_start(chains):
    model = models.Exponential(np.full(10, 2.0))
    assert_agrees(rvjax.estimate(key(0), model, num_chains=chains, num_draws=4000 // chains, init=30), 11 / 20)


@pytest.mark.slow
def test_a_prior_with_an_undeclared_bound_warns_until_it_is_declared():
    def cut(theta):
        return jnp.where(theta[0] < 1.5, 0, -jnp.inf)

    result = rvjax.estimate(key(0), models.Exponential(4.0, prior=cut))
    assert "priors.Truncated" in " ".join(result.warnings)
    declared = rvjax.estimate(key(0), models.Exponential(4.0, prior=priors.Truncated(cut, high=1.5)))
    assert_agrees(declared, stats.gamma(2, scale=1 / 4).expect(ub=1.5, conditional=True))


def test_it_runs_to_a_target_mcse_or_says_that_it_did_not():
    options = {"num_chains": 4, "num_draws": 1000}
    first = rvjax.estimate(key(0), EXPONENTIAL, **options)
    reached = rvjax.estimate(key(0), EXPONENTIAL, target_mcse=first.mcse / 2, **options)
    assert_agrees(reached, 0.5)
    assert reached.mcse <= first.mcse / 2
    np.testing.assert_array_equal(reached.draws[:, :1000], first.draws)
    missed = rvjax.estimate(key(0), EXPONENTIAL, target_mcse=1e-9, max_draws=1000, **options)
    assert "cap" in missed.warnings[0]


def test_the_recommendation_fits_the_papers_curve():
    control = Polynomial(2, fit="least_squares")
    advice = rvjax.recommend(
        key(0), EXPONENTIAL, target_mcse=3e-4, pilot_simulations=(4, 32), num_draws=1000, control=control
    )
    # The noise in theta * score has variance 1 / K, against the signal's 2: C is 1/2, and there is no ceiling.
    np.testing.assert_allclose(advice.noise, 0.5, rtol=0.15)
    np.testing.assert_allclose(advice.rho_squared_limit, 1, atol=0.005)
    assert advice.mcse <= 3e-4 and advice.settings["num_simulations"] >= 4
    options = {"pilot_simulations": (4, 32), "num_draws": 1000, "control": control}
    assert rvjax.recommend(key(0), EXPONENTIAL, seconds=1e-9, **options).settings["num_simulations"] == 4


@pytest.mark.parametrize(("build", "exact"), [(gamaneg, GAMANEG), pytest.param(ising, ISING, marks=pytest.mark.slow)])
def test_log_evidence(build, exact):
    evidence = rvjax.log_evidence(key(0), build())
    assert abs(evidence.value - exact.log_evidence) < min(0.05, 3 * evidence.error) and not evidence.warnings


@pytest.mark.slow
def test_a_bayes_factor_between_two_priors():
    y, shapes = np.array([0.5, 1.5, 1.0]), (2, 8)
    first, second = (
        rvjax.log_evidence(key(a), models.Exponential(y, prior=priors.Gamma(shape=a, scale=1))) for a in shapes
    )
    expected = [np.log(a * (a + 1) * (a + 2)) - (a + 3) * np.log(1 + y.sum()) for a in shapes]
    factor = rvjax.log_bayes_factor(first, second)
    assert abs(factor.value - expected[0] + expected[1]) < truth.SIGMAS * factor.error < 0.1
    with pytest.raises(ValueError, match="normalised"):
        rvjax.log_evidence(key(0), EXPONENTIAL)


@pytest.mark.slow
@pytest.mark.promotes
def test_the_surrogate_leads_optax_to_the_mode_and_is_no_density():
    import optax

    model = models.Exponential(np.full(10, 2.0), prior=priors.Gamma(shape=12, scale=0.1))
    for include_prior, mode in ((True, 21 / 30), (False, 10 / 20)):
        surrogate = rvjax.surrogate(key(0), model, include_prior=include_prior)
        optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 300))

        def step(carry, step_key, surrogate=surrogate, optimiser=optimiser):
            updates, state = optimiser.update(-jax.grad(surrogate)(carry[0], step_key), carry[1])
            return (carry[0] + updates, state), None

        start = jnp.ones(1)
        found = jax.lax.scan(step, (start, optimiser.init(start)), jax.random.split(key(1), 300))[0][0]
        np.testing.assert_allclose(found, mode, atol=0.02)
    with pytest.raises(TypeError, match="no value"):
        surrogate(start, key(0))


@pytest.mark.slow
def test_a_rare_event_in_float32():
    def log_density(theta):
        return 3849 * jnp.log(theta[0]) + (5_000_000 - 3849) * jnp.log(1 - theta[0])

    result = rvjax.estimate(key(0), models.Tractable(log_density, 0.5, bounds=(0, 1)))
    target = stats.beta(3850.0, 5e6 - 3848)
    assert_agrees(result, target.mean())
    assert result.mcse < 1e-3 * target.std()


@pytest.mark.slow
@pytest.mark.versions
def test_x64_after_import_with_float32_data_and_an_integer_start():
    data = np.float32([1, 2, 6])
    model = models.Tractable(lambda theta, y: -((jnp.asarray(y, float) - theta[0]) ** 2).sum() / 2, init=[1], data=data)
    with enable_x64(True):
        result = rvjax.estimate(key(0), model, init=np.array([2]))
    assert result.mean.dtype == np.float64 and abs(float(result.mean[0]) - 3) < 1e-10
    np.testing.assert_allclose(rvjax.estimate(key(0), model, init=2).mean, 3, rtol=1e-6)


@pytest.mark.slow
def test_new_data_of_the_same_shape_compile_nothing():
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compilations.append(event))
    rvjax.estimate(key(0), gamaneg())
    jax.jit(lambda x: x + 1)(1)
    assert any("backend_compile" in event for event in compilations)
    adjacency = np.array(rvjax.datasets.gamaneg())
    adjacency[0, 1] = adjacency[1, 0] = True
    compilations.clear()
    rvjax.estimate(key(1), models.ERGM(adjacency, "edges + kstar(2)", prior=priors.Normal(0, 3)))
    assert not [event for event in compilations if "backend_compile" in event]


def test_names_stay_text_in_a_notebook():
    result = dataclasses.replace(rvjax.estimate(key(0), EXPONENTIAL), names=("<script>$x$",), notes=("<b>",))
    page = result._repr_html_()
    assert "<script>" not in page and "&lt;script&gt;$x$" in page and "&lt;b&gt;" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_simulations": 0}, "num_simulations must be at least 1"),
        ({"num_draws": 10.5}, "whole number"),
        ({"num_draws": 10**10}, "limit"),
        ({"num_chains": 1, "num_draws": 5, "control": Polynomial(6)}, "needs more draws"),
        ({"init": -1.0}, "init is outside the prior's support"),
        ({"init": [1, 2]}, "a value for each"),
        ({"draws": [1.0, np.nan, 1.0, 2.0]}, "finite"),
        ({"draws": [1.0, -1.0, 1.0, 2.0]}, "A draw is outside"),
        ({"draws": np.ones((10, 2))}, "shaped"),
        ({"draws": np.ones(10), "num_draws": 5}, "skips sampling"),
        ({"devices": 99}, "JAX sees only"),
        ({"sampler": samplers.PseudoMarginal()}, "latent-variable"),
        ({"score_method": scores.Exact()}, "can be evaluated"),
        ({"target_mcse": -1}, "positive"),
        ({"key": 0}, "JAX key"),
        ({"model": "ising"}, "rvjax.models"),
    ],
)
def test_bad_input_is_refused_before_any_long_computation(options, message, monkeypatch):
    monkeypatch.setattr("rvjax._inference.monitor.Monitor.loop", lambda *args: pytest.fail("it began to run"))
    with pytest.raises((ValueError, TypeError), match=message):
        rvjax.estimate(**{"key": key(0), "model": EXPONENTIAL, **options})


def test_a_control_of_the_wrong_type_is_refused_before_the_models_pilots(monkeypatch):
    monkeypatch.delattr("rvjax._inference.resume.prepared")
    with pytest.raises(TypeError, match="control must be an object"):
        rvjax.estimate(key(0), EXPONENTIAL, control=Polynomial)
