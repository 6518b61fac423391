"""Filters, hidden states, forecasts and evidence, against a Kalman filter, the forward algorithm and quadrature."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm, poisson
from scipy import special, stats
from truth import (
    SIGMAS,
    assert_agrees,
    assert_mean,
    assert_near,
    gradient,
    grid,
    kalman_log_likelihood,
    key,
    posterior_mean,
)

import rvjax
from benchmarks import latent_examples, series
from benchmarks import series_answers as answers
from rvjax import latent, models, priors
from rvjax._core import small_matrices as small
from rvjax.models._series.timeline import read_series

slow = pytest.mark.slow
POINT = np.array([4.8, 3.6])
FLOWS = np.where(np.arange(30) % 7 == 3, np.nan, series.flows()[:30])


@functools.cache
def nile():
    return series.nile(FLOWS, times=pd.date_range("1871", periods=30, freq="YS"), time_unit="year")


def log_likelihoods(model, theta, count=400):
    """Estimates of it, each from one run of a filter."""
    keys = np.random.default_rng(0).integers(2**32, size=(1, count, 2), dtype=np.uint32)
    return np.asarray(jax.jit(type(model).weigh)(model.tuned(), np.float32(theta), keys).log[0], float)


@slow
def test_a_linear_gaussian_models_score_states_and_forecasts_are_the_kalman_filters():
    _, mean, variance = (x[..., 0] for x in answers.kalman(POINT[None], np.append(FLOWS, [np.nan] * 3)))
    score = gradient(lambda at: answers.kalman(at[None], FLOWS)[0][0], POINT) + series.NILE_PRIOR[0] - POINT
    np.testing.assert_allclose(rvjax.score(key(0), nile(), POINT), score, atol=2e-3)
    later = latent.forecast(key(1), nile(), POINT, 3, num_draws=4000)
    states = latent.states(key(2), nile(), POINT, num_draws=4000)
    for values, rows, noise in (
        (states.values, np.s_[:30], 0),
        (later.states.values, np.s_[30:], 0),
        (later.observations.values, np.s_[30:], np.exp(2 * POINT[0])),
    ):
        assert_mean(values, mean[rows])
        assert_mean((np.asarray(values) - mean[rows]) ** 2, variance[rows] + noise)
    table = states.to_pandas()
    assert table.index[1].year == 1872 and later.states.index[-1] == np.datetime64(f"{1900 + len(later.states.index)}")
    assert np.mean(
        (states.values > table["low"].to_numpy()[None]) & (states.values < table["high"].to_numpy()[None])
    ) == pytest.approx(0.95, abs=1e-3)
    assert len(rvjax.plots.bands(states, later.states, data=FLOWS).axes[0].collections) == 4


@slow
def test_predictions_work_under_vmap():
    points = np.array([POINT, POINT + 1])
    found = jax.vmap(lambda at: latent.predict(key(0), nile(), at, num_draws=2000, conditional=False))(points)
    assert found.mean.shape == (2, 30)
    for values, (noise, step) in zip(found.values, np.exp(2 * points), strict=True):
        assert_mean(np.diff(values)[:, :5] ** 2, 2 * noise + step)


@slow
@pytest.mark.parametrize("name", ["Nile", "earthquakes", "epil", "volatility"])
def test_real_series_agree_with_their_exact_means_and_evidence(name):
    load, build = series.PROBLEMS[name]
    model, answer = build(load()), answers.POSTERIORS[name]()
    assert_agrees(result := rvjax.estimate(key(0), model), answer.mean, 2e-4 * answer.sd)
    assert len(result.modes) == 2 if name == "earthquakes" else (result.mcse < 0.006 * answer.sd).all()
    evidence = rvjax.log_evidence(key(1), model, draws=result)
    assert evidence.warnings == () and abs(evidence.value - answer.log_evidence) < SIGMAS * evidence.error < 0.15


def test_hidden_markov_scores_and_probabilities_are_the_forward_algorithms():
    y, point = series.EARTHQUAKES[:30], np.array([2.7, 3.2, 1.5, 2.0])
    model, (mean, sd) = series.earthquakes(y), series.EARTHQUAKE_PRIOR
    score = gradient(lambda at: answers.forward_backward(at[None], y)[0][0], point) + (mean - point) / sd**2
    np.testing.assert_allclose(rvjax.score(key(0), model, point), score, atol=2e-3)
    states, chances = latent.states(key(0), model, point, num_draws=4000), answers.forward_backward(point[None], y)[1]
    assert (stats.binom.cdf(states.values.sum(0), 4000, chances[:, 0]) > 3e-6).all()
    assert (stats.binom.sf(states.values.sum(0) - 1, 4000, chances[:, 0]) > 3e-6).all()
    np.testing.assert_allclose(states.to_pandas()[1], states.mean, rtol=1e-5)
    following = np.append(1 - chances[-1], chances[-1]) @ np.asarray(series.switches(point))
    assert_mean(
        latent.forecast(key(1), model, point, 1, num_draws=4000).observations.values, following @ np.exp(point[:2])
    )


@slow
@pytest.mark.promotes
def test_hidden_markov_transitions_take_the_covariates_of_the_row_that_they_enter():
    y, push = np.array([[0.1, np.nan], [1.2, 0.8], [np.nan, 1.5], [-0.3, 0.2]]), np.array([9.0, -1.0, 0.5, 2.0])
    paths = (np.arange(16)[:, None] >> np.arange(4)) & 1

    def log_likelihood(at):
        moves = special.log_expit((2 * (paths[:, 1:] == paths[:, :-1]) - 1) * at[0] * push[1:]).sum(1)
        return special.logsumexp(
            moves + np.nansum(stats.norm.logpdf(y, paths[..., None] * at[1] * np.arange(4)[:, None]), (1, 2))
        )

    def transition(theta, covariates):
        return jnp.where(np.eye(2) > 0, *jax.nn.sigmoid(jnp.array([1, -1]) * theta["pull"] * covariates["push"]))

    model = models.HiddenMarkov(
        y,
        initial=lambda theta: jnp.array([0.5, 0.5]),
        transition=transition,
        log_emission=lambda y, x, theta, t: norm.logpdf(y, x * theta["slope"] * t),
        prior={"slope": priors.Flat(), "pull": priors.Flat()},
        init={"pull": 1.0, "slope": 0.5},
        covariates=pd.DataFrame({"push": push}),
    )
    assert model.parameter_names == ("pull", "slope")
    np.testing.assert_allclose(
        rvjax.score(key(0), model, [0.7, 0.4]), gradient(log_likelihood, np.array([0.7, 0.4])), atol=1e-4
    )


def random_walk(y, **changes):
    parts = {
        "draw_initial": lambda k, t: jax.random.normal(k),
        "log_initial": lambda x, t: norm.logpdf(x),
        "draw_transition": lambda k, x, t: x + jnp.exp(t[1]) * jax.random.normal(k),
        "log_transition": lambda new, x, t: norm.logpdf(new, x, jnp.exp(t[1])),
        "log_emission": lambda y, x, t: norm.logpdf(y, x, jnp.exp(t[0])),
    }
    return models.StateSpace(y, **parts | changes, prior=priors.Normal(-1, 1), init=[-1, -1])


def walk_log_likelihood(y, theta):
    moves = [(np.eye(1), np.exp(2 * theta[1]) * np.eye(1))] * (len(y) - 1)
    return kalman_log_likelihood(y[:, None], np.zeros(1), np.eye(1), moves, np.exp(2 * theta[:1]))


WALK = np.random.default_rng(2).normal(size=(2, 30)) / 2
WALK = WALK[0].cumsum() + WALK[1]


@slow
def test_a_level_shift_is_no_trouble_for_the_default_filter():
    y, points = WALK + 6 * (np.arange(30) >= 15), grid((-6, 2, 60), (-1.5, 1.5, 40))
    density = [walk_log_likelihood(y, point) + stats.norm.logpdf(point, -1).sum() for point in points]
    result = rvjax.estimate(key(0), random_walk(y), precision=0.025)  # in this funnel the gain varies with the seed
    assert_agrees(result, posterior_mean(points, np.array(density)), 1e-5, 0.025)
    assert "Laplace-guided" in result.explain()


def optimal(k, x, y, t):
    variance = 1 / (jnp.exp(-2 * t[0]) + jnp.exp(-2 * t[1]))
    mean = variance * (y * jnp.exp(-2 * t[0]) + x * jnp.exp(-2 * t[1]))
    return (new := mean + jnp.sqrt(variance) * jax.random.normal(k)), norm.logpdf(new, mean, jnp.sqrt(variance))


@slow
@pytest.mark.parametrize(
    "changes",
    [{"proposal": optimal}, {"proposal": "bootstrap"}, {"log_initial": None, "log_transition": None}],
    ids=["own", "bootstrap", "simulated"],
)
def test_scores_are_unbiased_with_any_proposal_or_with_no_densities(changes):
    y, point = np.where(np.arange(10) == 4, np.nan, WALK[:10]), np.array([-0.5, -0.7])
    scores = rvjax.score(key(0), random_walk(y, **changes), np.tile(point, (1000, 1)))
    assert_mean(scores, gradient(lambda at: walk_log_likelihood(y, at), point) - 1 - point)


@slow
@pytest.mark.promotes
def test_a_simulated_transition_with_no_score_gives_the_plain_mean_and_says_so():
    y, points = np.array([0.0, 1.2, 0.4, 2.9, 1.1]), np.linspace(-6, 3, 300)
    model = models.StateSpace(
        y,
        draw_initial=lambda k, t: 0,
        draw_transition=lambda k, x, t: jax.random.poisson(k, jnp.exp(t[0])),
        log_emission=lambda y, x, t: norm.logpdf(y, x),
        prior=priors.Normal(0, 1),
        init=[0.0],
    )
    rows = stats.poisson.pmf(np.arange(30), np.exp(points)[:, None]) @ stats.norm.pdf(y[1:], np.arange(30)[:, None])
    result = rvjax.estimate(key(0), model, num_draws=150)
    assert (
        len(result.warnings) == 1 and "no valid score" in result.warnings[0] and "log_transition" in result.warnings[0]
    )
    assert_near(result, np.average(points, weights=rows.prod(1) * stats.norm.pdf(points)))


UNSOUND = {
    "two modes": {"log_emission": lambda y, x, t: norm.logpdf(y**2, x**2, 0.3)},
    "a jump": {"log_emission": lambda y, x, t: norm.logpdf(y, x, jnp.exp(t[0])) + jnp.where(x > y, 0.7, 0.0)},
    "no constant": {"log_transition": lambda new, x, t: 0.1 + norm.logpdf(new, x, jnp.exp(t[1]))},
    "an unstated bound": {
        "draw_transition": lambda k, x, t: x + jnp.exp(t[1]) * jnp.abs(jax.random.normal(k)),
        "log_transition": lambda new, x, t: np.log(2) + norm.logpdf(new, x, jnp.exp(t[1])),
    },
}


@slow
@pytest.mark.parametrize("name", UNSOUND)
def test_the_pilot_declines_a_guide_that_would_mislead(name):
    assert "guide" not in random_walk(WALK[:15], **UNSOUND[name]).tuned().choices()


@slow
def test_a_guide_that_misses_a_mode_is_reported_at_the_draws():
    sound, draws = random_walk(WALK[:15]).tuned(), np.full((40, 2), -0.7, np.float32)
    forced = random_walk(WALK[:15], **UNSOUND["two modes"]).with_choices(sound.choices())
    assert sound.notes_on(draws) == ()
    assert any("misses likely paths" in warning for warning in rvjax.sample(key(0), forced, num_draws=8).warnings)


def test_a_mixed_models_parameters_can_be_named():
    build = functools.partial(models.RandomEffectsLogistic, [0, 1], np.ones((2, 1)), ["a", "b"])
    assert build(parameter_names=["base", "spread"]).parameter_names == ("base", "spread")
    with pytest.raises(ValueError, match="list of 2 name"):
        build(parameter_names=["base"])


@jax.jit
def squared_root(matrix):
    root = small.semidefinite_root(small.lift(matrix))
    return jax.vmap(lambda column: small.as_vector(root @ root.T @ small.lift(column)))(jnp.eye(len(matrix)))


@given(st.sampled_from([3, 5]), st.integers(0, 5), st.integers(0, 1000))
def test_a_covariance_of_any_rank_has_a_root(size, rank, seed):
    reactions = np.random.default_rng(seed).integers(-1, 2, size=(size, rank)) * 1.0
    np.testing.assert_allclose(squared_root(reactions @ reactions.T), reactions @ reactions.T, atol=1e-4)


@slow
def test_a_guided_run_resumes_with_its_checkpoints_choices(tmp_path):
    run = functools.partial(rvjax.sample, key(0), num_draws=8, checkpoint=tmp_path / "run.npz")
    first, again = run(series.nile(FLOWS)), series.nile(FLOWS)
    np.testing.assert_array_equal(run(again).draws, first.draws)
    assert not again._pilots.value


def forced(x, theta, t, covariates):
    return -theta[0] * x + jnp.sin(t) + covariates


def euler_moments(theta, x, times, push, steps):
    """Of each row of the forced process, given the one before."""
    step, mean, variance = np.diff(times) / steps, x[:-1], 0
    for number in range(steps):
        now = times[:-1] + number * step
        mean = mean + (-theta[0] * mean + np.sin(now) + push[:-1]) * step
        variance = (1 - theta[0] * step) ** 2 * variance + theta[1] * (1 + now) * step
    return mean, variance


@slow
def test_an_sde_takes_time_covariates_dates_and_a_scalar_diffusion():
    times, point, (x, push) = (
        np.array([0, 1, 3, 4, 6.0]),
        np.array([0.6, 0.4]),
        np.random.default_rng(0).normal(size=(2, 5)),
    )
    dates = pd.Timestamp("2020-03-07", tz="Europe/Paris") + pd.to_timedelta(7 * times, "D")
    options = {"prior": priors.Flat(), "init": point, "num_latent": 2, "covariates": push, "time_unit": "week"}
    model = models.SDE(forced, lambda x, theta, t: theta[1] * (1 + t), dates, x, **options)

    def log_likelihood(at):
        mean, variance = euler_moments(at, x, times, push, 3)
        return stats.norm.logpdf(x[1:], mean, variance**0.5).sum()

    np.testing.assert_allclose(rvjax.score(key(0), model, point), gradient(log_likelihood, point), atol=1e-3)
    later = latent.forecast(key(0), model, point, [dates[-1] + pd.Timedelta(days=7)], covariates=[5.0], num_draws=4000)
    rows = np.hstack(
        [latent.predict(key(1), model, point, num_draws=4000).values[:, 1:, 0], later.states.values[..., 0]]
    )
    mean, variance = euler_moments(point, np.append(x, 0), np.append(times, 7), np.append(push, 5), 3)
    assert_mean(rows, mean)
    assert_mean((rows - mean) ** 2, variance)
    assert model.simulate(key(0), np.tile(point, (3, 1))).shape == (3, 5, 1)


@slow
@pytest.mark.parametrize("num_latent", [1, None])
def test_a_singular_diffusion_agrees_with_a_kalman_filter(num_latent):
    """A position, seen with noise, whose velocity alone is random. With no grid, the answer is continuous time's."""
    y, points = np.column_stack([WALK[:12], np.full(12, np.nan)]), grid((0, 9, 60), (-4.5, 3, 50))

    def log_density(theta, steps=2 if num_latent else 4096):
        matrix, covariance = (
            np.array([[1, 1 / steps], [0, 1 - theta[0] / steps]]),
            np.diag([0, np.exp(theta[1]) / steps]),
        )
        for _ in range(int(np.log2(steps))):
            matrix, covariance = matrix @ matrix, matrix @ covariance @ matrix.T + covariance
        likelihood = kalman_log_likelihood(y, np.zeros(2), np.eye(2), [(matrix, covariance)] * 11, np.full(2, 0.25))
        return likelihood + stats.gamma.logpdf(theta[0], 6, scale=0.2) + stats.norm.logpdf(theta[1], -1, 0.7)

    model = models.SDE(
        lambda x, theta: jnp.array([x[1], -theta[0] * x[1]]),
        lambda x, theta: jnp.array([0, jnp.exp(theta[1])]),
        range(12),
        y,
        prior=[priors.Gamma(shape=6, scale=0.2), priors.Normal(-1, 0.7)],
        init=[1.0, -1.0],
        num_latent=num_latent,
        noise=0.5,
        initial_mean=[0, 0],
        initial_covariance=np.eye(2),
    )
    result, truth = rvjax.estimate(key(0), model), posterior_mean(points, np.array([log_density(at) for at in points]))
    assert_agrees(result, truth, 1e-4 if num_latent else 0.05 / SIGMAS * result.sd)


@slow
@pytest.mark.parametrize(("observed", "reporting"), [("prevalence", "poisson"), ("new cases", "negative binomial")])
def test_an_outbreaks_likelihood_is_that_of_plain_simulation(observed, reporting):
    y, generator, count = np.array([12, 21, np.nan, 45]), np.random.default_rng(0), 400_000
    theta, is_new = np.array([1.0, 0.4, 0.2])[: 2 + (reporting != "poisson")], observed == "new cases"
    model = models.SIR(
        range(4),
        y,
        population=500,
        observed=observed,
        reporting=reporting,
        initial_infected=20,
        reporting_rate=0.7,
        num_latent=2,
    )
    susceptible, infected, weights = np.full(count, 480.0), np.full(count, 20.0), 1.0
    cases = 19.2 * -np.expm1(-0.56) / 0.56
    for value in y:
        mean = 0.7 * np.maximum(cases if is_new else infected, 1e-3)
        if not np.isnan(value):
            weights = weights * (
                stats.nbinom.pmf(value, 5, 5 / (5 + mean)) if is_new else stats.poisson.pmf(value, mean)
            )
        before = susceptible
        for _ in range(3):
            rates = np.array([theta[0] * susceptible / 500, np.full(count, theta[1])]) * np.maximum(infected, 0) / 3
            events = rates + np.sqrt(rates) * generator.normal(size=rates.shape)
            susceptible, infected = susceptible - events[0], infected + events[0] - events[1]
        cases = before - susceptible
    ratios = np.exp(log_likelihoods(model, theta)) / weights.mean()
    assert abs(ratios.mean() - 1) < SIGMAS * np.hypot(stats.sem(ratios), stats.sem(weights) / weights.mean()) < 0.05
    if not is_new:
        assert list(latent.forecast(key(0), model, theta, 3, num_draws=4).states.columns()) == [
            "susceptible",
            "infected",
        ]


@slow
def test_a_built_proposal_gives_the_scores_and_intercepts_of_quadrature():
    point = np.array([1.8, 0.9, -0.3, 0.3, 0.5, -0.16, -0.6])
    model = series.epilepsy(
        series.seizures(), draw_data=lambda k, z, t, data: jax.random.poisson(k, jnp.exp(data["x"] @ t[:-1] + z))
    )
    score = gradient(lambda at: answers.patients(at[None])[0].sum(), point) - point / series.EPILEPSY_SD**2
    assert_mean(rvjax.score(key(0), model, np.tile(point, (200, 1))), score)
    assert_mean(latent.states(key(0), model, point).values, answers.patients(point[None])[1][0])


@slow
def test_binomial_rows_equal_their_trials_and_come_back_in_order():
    groups, x = np.array(list("bacabcb")), np.linspace(-1, 1, 7)
    trials, y, point = np.array([3, 40, 1, 0, 7, 12, 5]), np.array([1, 30, 1, 0, 2, 12, 3]), np.array([0.5, 0.2])
    model, nodes = (
        models.RandomEffectsLogistic(y, x[:, None], groups, trials=trials, prior=priors.Flat()),
        np.linspace(-12, 12, 2001),
    )

    def joint(at):
        rows = stats.binom.logpmf(y[:, None], trials[:, None], special.expit(at[0] * x[:, None] + nodes))
        return np.exp((groups == np.array(list("abc"))[:, None]) @ rows) * stats.norm.pdf(nodes, 0, np.exp(at[1]))

    assert_mean(
        rvjax.score(key(0), model, np.tile(point, (2000, 1))),
        gradient(lambda at: np.log(joint(at).sum(1)).sum(), point),
    )
    shares, effects = joint(point) / joint(point).sum(1, keepdims=True), latent.states(key(0), model, point)
    assert list(effects.index) == ["a", "b", "c"] and len(rvjax.plots.bands(effects).axes[0].get_xticks()) == 3
    assert_mean(effects.values, shares @ nodes)
    chances = (shares[np.searchsorted(list("abc"), groups)] * special.expit(point[0] * x[:, None] + nodes)).sum(1)
    assert_mean(latent.predict(key(0), model, point).values, trials * chances)


@slow
def test_an_sdes_evidence_is_the_kalman_filters():
    example = latent_examples.ornstein_uhlenbeck()
    cell = np.prod([(high - low) / count for low, high, count in example.axes])
    truth = special.logsumexp([example.log_posterior(point) for point in grid(*example.axes)], b=cell)
    evidence = rvjax.log_evidence(key(0), example.model)
    assert abs(evidence.value - truth) < SIGMAS * evidence.error < 0.1


@slow
def test_an_impossible_count_is_blamed_on_its_row():
    model = random_walk(np.array([3, 2, 4, 1, -1, 2.0]), log_emission=lambda y, x, t: poisson.logpmf(y, jnp.exp(x)))
    with pytest.raises(ValueError, match="Row 4 of observations, -1"):
        rvjax.estimate(key(0), model)


def sde(drift=lambda x, theta: -x, times=range(4), **options):
    return models.SDE(drift, lambda x, theta: theta[0], times, WALK[:4], prior=priors.Flat(), init=[1.0], **options)


def outbreak(counts=(1, 2, 3), **options):
    return models.SIR(range(3), counts, population=100, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sde(lambda t, x, th: -x), r"drift\(x, theta\).*takes \(t, x, th\)"),
        (lambda: sde(lambda x, theta, covariates: -x), "Pass covariates="),
        (lambda: sde(covariates=np.ones(4)), "No function takes the covariates"),
        (lambda: sde(forced, covariates={"rain": [1, 2, np.nan, 4]}), "'rain'.*row 2"),
        (lambda: sde(times=pd.to_datetime(["2020", "2021", None, "2023"]), time_unit="day"), "row 2 is missing"),
        (lambda: sde(times=pd.date_range("2020", periods=4), time_unit="moon"), "time_unit must be"),
        (lambda: sde(log_emission=lambda y, x, theta: 0.0), "initial_mean"),
        (lambda: sde().simulate(key(0), np.ones((5, 2))), r"theta must be shaped \(1,\)"),
        (lambda: latent.forecast(key(0), sde(num_latent=1), [1.0], [2.5]), "times after 3"),
        (
            lambda: latent.forecast(key(0), sde(forced, num_latent=1, covariates=np.ones(4)), [1.0], 2),
            "covariates for the later",
        ),
        (lambda: latent.predict(key(0), series.epilepsy(series.seizures()), np.zeros(7)), "draw_data"),
        (lambda: latent.states(key(0), models.Exponential(4.0), [1.0]), "latent-variable model"),
        (
            lambda: random_walk(np.array([[1, 2], [3, np.nan]]), log_emission=lambda y, x, t: y.sum()),
            "row 1 is partly missing",
        ),
        (lambda: random_walk(WALK, draw_transition=None), r"draw_transition\(key, x, theta\)"),
        (lambda: outbreak(), 'observed="prevalence"'),
        (lambda: outbreak([1, 0.5, 2], observed="new cases"), "row 1 is 0.5"),
        (lambda: outbreak([10, 80, 95], observed="new cases"), "cumulative"),
        (lambda: models.RandomEffectsLogistic([1, 5], np.ones((2, 1)), [0, 1], trials=4), "Row 1 has 5 successes in 4"),
        (
            lambda: models.LatentVariable(1.0, lambda x, t, y: x[1], prior=priors.Flat(), init=0, latent_init=0),
            "latents' shape",
        ),
    ],
)
def test_errors_name_what_is_at_fault(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_an_argument_with_a_default_is_not_taken_for_the_time():
    paths = [sde(drift).simulate(key(0), [1.0]) for drift in (lambda x, theta, t=3.0: -x / t, lambda x, t: -x / 3.0)]
    np.testing.assert_array_equal(*paths)


@pytest.mark.promotes
def test_a_state_that_cannot_give_a_row_leaves_the_score_finite():
    model = models.HiddenMarkov(
        [2, 3],
        initial=lambda theta: jnp.full(2, 0.5),
        transition=lambda theta: jnp.full((2, 2), 0.5),
        log_emission=lambda y, x, theta: poisson.logpmf(y, x * theta[0]),
        prior=priors.Flat(),
        init=[2.0],
    )
    np.testing.assert_allclose(rvjax.score(key(0), model, [2.0]), 5 / 2 - 2, rtol=1e-5)


@given(
    st.sampled_from(["h", "D", "B", "W", "2W", "MS", "ME", "2MS", "QS", "QE", "YS", "YE"]),
    st.dates(pd.Timestamp("1871").date(), pd.Timestamp("2030").date()),
    st.integers(0, 23),
    st.integers(12, 30),
)
def test_rows_ahead_keep_to_the_calendar_as_pandas_does(frequency, day, hour, count):
    dates = pd.date_range(pd.Timestamp(day) + pd.Timedelta(hours=hour), periods=count + 14, freq=frequency)
    with_a_gap = dates.delete(3)
    np.testing.assert_array_equal(read_series(None, with_a_gap[:-14], "day", None)[0].extended(14).labels, with_a_gap)


def test_a_day_that_a_month_lacks_becomes_its_last_and_a_far_forecast_is_refused():
    timeline = read_series(None, pd.to_datetime(["2023-10-30", "2023-11-30", "2023-12-30"]), "month", None)[0]
    expected = pd.to_datetime(["2024-01-30", "2024-02-29", "2024-03-30"])
    np.testing.assert_array_equal(timeline.extended(3).labels[3:], expected)
    with pytest.raises(ValueError, match="less far ahead"):
        timeline.extended(10**13)
