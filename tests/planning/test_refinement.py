"""The default grid of an SDE, and its Euler error."""

import functools

import jax
import numpy as np
import pytest
import sde_examples
from sde_examples import EVEN, LONG_GAP, moments, ou, ou_posterior
from truth import SIGMAS, assert_agrees, gradient, key

import rvjax
from rvjax import models
from rvjax._core.status import Status
from rvjax._pilot import euler_error
from rvjax._planning.grids import refine
from rvjax.models._discretisation import Origin, bounded_grid

slow = pytest.mark.slow


def exact_draws(points, log_densities, count=4000):
    weights = np.exp(log_densities - log_densities.max())
    return np.random.default_rng(0).choice(points, count, p=weights / weights.sum())


@pytest.mark.parametrize("times", [np.linspace(0, 35, 20), np.cumsum([31.0, 28, 31, 30, 31]), np.array([0.0, 9])])
def test_nearly_even_times_get_five_points_in_every_gap(times):
    assert set(bounded_grid(times)) == {6}


@pytest.mark.parametrize(
    "gaps", [np.diff(LONG_GAP), np.random.default_rng(0).lognormal(0, 1.5, 200), np.tile([1e-6, 1e-6, 1], 20)]
)
def test_every_step_is_bounded_at_a_modest_cost(gaps):
    counts = np.array(bounded_grid(np.append(0, gaps.cumsum())))
    assert (gaps / counts).max() <= 1.001 * max(np.median(gaps), gaps.mean() / 4) / 3
    assert counts.min() >= 6 and len(set(counts)) <= 3 and counts.mean() < 30


@pytest.mark.parametrize(
    ("first", "doubles", "measured", "factor"),
    [
        (0.03, False, [1], 1),
        (0.2, False, [1, 6], 6),
        (np.nan, False, [1, 4, 16], 16),
        (0.15, True, [1, 2], 4),
        (9.0, True, [1, 2, 4, 8], 16),
        (np.nan, True, [1], 1),
    ],
)
def test_a_first_order_error_is_refined_with_few_measurements(first, doubles, measured, factor):
    tried = []
    found = refine(lambda factor: tried.append(factor) or first / factor, 16, doubles)
    np.testing.assert_equal((tried, found), (measured, (factor, first / factor)))


def test_only_the_papers_example_keeps_its_grid():
    times, rows = rvjax.datasets.sir()
    assert models.SIR(times, rows, population=1000)._grid is None
    assert models.SIR(times[1:], rows[1:], population=1000)._grid
    assert models.SIR(times, rows, population=10_000)._grid
    assert models.SIR(times, rows, population=1000, noise=0.01)._grid
    assert ou(LONG_GAP, num_latent=5)._grid is None


def test_an_open_grid_can_be_tried_and_adopted_as_released():
    model = ou(EVEN)
    space = model.discretisation()
    assert (space.grid, space.origin) == (space.coarsest, Origin.TIMES) and space.room > 32
    finer = tuple(2 * count for count in space.grid)
    assert space.trial(finer).discretisation().grid == finer != model.discretisation().grid
    space.adopt(finer, Origin.PILOT)
    assert (space.grid, model.discretisation().origin) == (finer, Origin.PILOT)
    assert model.describe().family == "latent groups" and ou(EVEN, num_latent=5).discretisation() is None


def test_paths_keep_five_points_whatever_the_grid():
    default, explicit = ou(LONG_GAP), ou(LONG_GAP, num_latent=5)
    path = np.sin(np.arange(29 * 6 + 1.0))[:, None]
    assert jax.jit(default.log_density)([0.1, 1], path) == jax.jit(explicit.log_density)([0.1, 1], path)
    np.testing.assert_array_equal(default.simulate(key(0), [0.1, 1]), explicit.simulate(key(0), [0.1, 1]))


@pytest.mark.parametrize("noise", [0.0, pytest.param(0.5, marks=slow)])
def test_the_measured_error_is_the_kalman_filters(noise):
    coarse = ou_posterior(EVEN, noise, num_latent=5)
    (mean, sd), draws = moments(*coarse), exact_draws(*coarse)
    error = ou(EVEN, noise).discretisation().error(draws, draws)
    actual = (mean - moments(*ou_posterior(EVEN, noise))[0]) / sd
    # Extrapolation leaves a second-order term: rate x step, about a twentieth, of the error. The sds are as uncertain.
    assert (np.abs(error.value - actual) <= SIGMAS * error.standard_error + 0.1 * np.abs(actual).max()).all()
    assert error.is_too_large()


@functools.cache
def refined(name):
    if name == "cir":
        model, posterior = sde_examples.cir()
    else:
        arguments = {"even": (EVEN,), "long gap": (LONG_GAP,), "noisy long gap": (LONG_GAP, 0.5)}[name]
        model, posterior = ou(*arguments), ou_posterior(*arguments)
    return model, rvjax.estimate(key(0), model, num_draws=100), *moments(*posterior)


@slow
@pytest.mark.parametrize("name", ["even", "long gap", "noisy long gap", "cir"])
def test_default_means_are_those_of_continuous_time(name):
    _, result, mean, sd = refined(name)
    actual, noise = (result.mean - mean) / sd, SIGMAS * result.mcse / sd
    assert result.warnings == () and result.details["num_latent"] > 5
    assert (np.abs(actual) <= 0.05 + noise).all() and (result.mcse < 0.025 * sd).all()
    noise += SIGMAS * result.details["euler_error_se"] + 0.1 * np.abs(actual).max()
    assert (np.abs(actual - result.details["euler_error"]) <= noise).all()


@slow
def test_the_stages_share_one_grid_in_any_order():
    model, result, *_ = refined("even")
    count, point = int(result.details["num_latent"]), np.array([0.3, 0.8], np.float32)

    def log_posterior(theta):
        return ou_posterior(EVEN, num_latent=count, points=theta[None])[1][0]

    expected = np.tile(gradient(log_posterior, point.astype(float)), (2, 1))
    fresh = ou(EVEN)
    for scores in (
        jax.jit(jax.vmap(lambda k: rvjax.score(k, fresh, point)))(jax.random.split(key(0), 2)),
        jax.jit(rvjax.score)(key(0), model, np.tile(point, (2, 1))),
    ):
        np.testing.assert_allclose(scores, expected, atol=5e-3)  # the bridge is exact, so this is float32's error
    chains = rvjax.sample(key(1), fresh, num_draws=100)
    assert chains.warnings == () and fresh._grid == model._grid
    again = rvjax.estimate(key(2), fresh, draws=chains)
    assert (
        again.warnings == () and (np.abs(again.mean - result.mean) <= SIGMAS * np.hypot(again.mcse, result.mcse)).all()
    )


@slow
def test_a_grid_that_stays_too_coarse_warns_in_every_stage(monkeypatch):
    monkeypatch.setattr("rvjax._planning.grids._MAX_FACTOR", 1)
    model = ou(EVEN)
    chains = rvjax.sample(key(0), model, num_draws=100)
    assert model.discretisation().origin == Origin.CAPPED_PILOT and chains.status == Status.DISCRETISATION
    with pytest.warns(RuntimeWarning, match="Euler"):
        rvjax.score(key(0), model, chains)
    result = rvjax.estimate(key(0), model, lambda theta: {"variance": theta[1]}, draws=chains)
    assert result.status == Status.DISCRETISATION and result.details["euler_error"].shape == (1,)


@slow
def test_an_explicit_count_is_neither_refined_nor_judged(monkeypatch):
    monkeypatch.delattr(euler_error, "_gains")
    result = rvjax.estimate(key(0), ou(EVEN, num_latent=5), num_draws=100)
    assert result.warnings == () and "euler_error" not in result.details
    assert_agrees(result, moments(*ou_posterior(EVEN, num_latent=5))[0], 1e-5 / SIGMAS)
