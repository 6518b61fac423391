"""States with lagged or deterministic entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson
from scipy import stats
from state_space_examples import SYSTEMS, linear
from truth import assert_agrees, assert_mean, assert_near, key

import rvjax
from rvjax import models, priors

slow = pytest.mark.slow
normal = jax.random.normal
Y = np.random.default_rng(0).normal(size=12)


def only(names, quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in names]


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.slow
def test_scores_are_the_kalman_filters(name):
    example = linear(name)
    assert_mean(rvjax.score(key(0), example.model, np.tile(example.point, (1000, 1))), example.score())


@slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_posterior_means_are_the_kalman_filters(name):
    example = linear(name)
    result = rvjax.estimate(key(0), example.model)
    assert_agrees(result, example.mean(), accuracy=1e-5, ceiling=0.025)
    assert (result.mcse < result.plain_mcse).all()


def build(first, draw, log_density, log_first=lambda x, t: 0.0):
    return models.StateSpace(
        Y,
        draw_initial=first,
        log_initial=log_first,
        draw_transition=draw,
        log_transition=log_density,
        log_emission=lambda y, x, t: norm.logpdf(y, jnp.ravel(jax.tree.leaves(x)[0])[0]),
        prior=priors.Normal(0.5, 0.3),
        init=[0.5],
    )


def flip(key, t):
    return jax.random.bernoulli(key, jax.nn.sigmoid(t[0]))


def log_flip(flipped, t):
    return jax.nn.log_sigmoid(jnp.where(flipped, t[0], -t[0]))


def pair(key, t):
    return normal(key, (2,))


def heading(angle):
    return jnp.array([jnp.cos(angle), jnp.sin(angle)])


def without_a_score():
    """A coin whose chance depends on theta moves the state by a step that does too."""
    return build(
        lambda k, t: 0.0,
        lambda k, x, t: x / 2 + t[0] * flip(k, t).astype(float),
        lambda new, x, t: log_flip(new != x / 2, t),
    )


KINDS = {
    "two noises": (
        "backward",
        lambda: build(pair, lambda k, x, t: t[0] * x + pair(k, t), lambda new, x, t: norm.logpdf(new, t[0] * x).sum()),
    ),
    "regime": (
        "backward",
        lambda: build(lambda k, t: 0, lambda k, x, t: x ^ flip(k, t), lambda new, x, t: log_flip(new != x, t)),
    ),
    "regime and its lag in one integer": (
        "lineages",
        lambda: build(
            lambda k, t: 0,
            lambda k, x, t: 2 * (x % 2) + flip(k, t).astype(int),
            lambda new, x, t: log_flip(new % 2 == 1, t),
        ),
    ),
    "counter in a dict": (
        "lineages",
        lambda: build(
            lambda k, t: {"level": normal(k), "time": 0},
            lambda k, x, t: {"level": t[0] * x["level"] + jnp.sin(x["time"]) + normal(k), "time": x["time"] + 1},
            lambda new, x, t: norm.logpdf(new["level"], t[0] * x["level"] + jnp.sin(x["time"])),
        ),
    ),
    "running total of counts": (
        "lineages",
        lambda: build(
            lambda k, t: jnp.zeros(2),
            lambda k, x, t: jnp.array([0, x[1]]) + jax.random.poisson(k, jnp.exp(t[0])),
            lambda new, x, t: poisson.logpmf(new[0], jnp.exp(t[0])),
        ),
    ),
    "level that sometimes jumps": (
        "lineages",
        lambda: build(
            lambda k, t: normal(k),
            lambda k, x, t: jnp.where(flip(k, t), x, t[0] + normal(jax.random.fold_in(k, 1))),
            lambda new, x, t: log_flip(new == x, t) + jnp.where(new == x, 0, norm.logpdf(new, t[0])),
        ),
    ),
    "function of a random entry": (
        "pathwise",
        lambda: build(
            pair,
            lambda k, x, t: jnp.array([h := t[0] * x[0] + normal(k), jnp.exp(t[0] * h)]),
            lambda new, x, t: norm.logpdf(new[0], t[0] * x[0]),
        ),
    ),
    "steps on a circle": (
        "pathwise",
        lambda: build(
            pair,
            lambda k, x, t: x + t[0] * heading(0.5 * normal(k)),
            lambda new, x, t: norm.logpdf(jnp.arctan2(*(new - x)[::-1]), 0, 0.5),
        ),
    ),
    "uniform noise": (
        "pathwise",
        lambda: build(
            lambda k, t: normal(k),
            lambda k, x, t: t[0] * x + jax.random.uniform(k),
            lambda new, x, t: jax.scipy.stats.uniform.logpdf(new, t[0] * x),
        ),
    ),
    "moving atoms": ("none", without_a_score),
    "threshold on theta": (
        "none",
        lambda: build(
            lambda k, t: (normal(k), False),
            lambda k, x, t: (x[1] + normal(k), x[0] > t[0]),
            lambda new, x, t: norm.logpdf(new[0], 1.0 * x[1]),
        ),
    ),
}


def describe(route):
    if not route.is_valid:
        return "none"
    return "pathwise" if route.pathwise else "backward" if route.backward else "lineages"


@pytest.mark.parametrize("name", only(KINDS, ["regime and its lag in one integer", "moving atoms"]))
@pytest.mark.promotes
def test_the_route_suits_the_state(name):
    expected, model = KINDS[name]
    assert describe(model()._route) == expected


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ar2", "lineages"),
        pytest.param("rank_one_trend", "lineages", marks=slow),
        pytest.param("arma", "pathwise", marks=slow),
        pytest.param("first_state", "backward", marks=slow),
    ],
)
def test_linear_models_take_the_least_noisy_valid_route(name, expected):
    assert describe(linear(name).model._route) == expected


@slow
def test_a_model_with_no_valid_score_gives_the_plain_mean_and_says_so():
    coins = (np.arange(2**11)[:, None] >> np.arange(11)) & 1
    paths = coins @ np.triu(0.5 ** (np.arange(11) - np.arange(11)[:, None]))
    points, heads = np.linspace(-1, 2, 150), coins.sum(1)
    density = [
        stats.norm.pdf(t, 0.5, 0.3) * stats.norm.pdf(Y[1:], t * paths).prod(1) @ np.exp(t * heads) / (1 + np.e**t) ** 11
        for t in points
    ]
    model = without_a_score()
    result = rvjax.estimate(key(0), model)
    assert len(result.warnings) == 1 and "no valid score" in result.warnings[0]
    assert result.mean == result.plain_mean and result.mcse == result.plain_mcse
    assert_near(result, np.average(points, weights=density))
    assert rvjax.sample(key(0), model, num_draws=4).scores is None
    with pytest.warns(RuntimeWarning, match="no valid score"):
        rvjax.score(key(0), model, [0.5])


@slow
def test_a_model_built_under_jit_takes_the_same_route():
    routes = []
    jax.jit(lambda: routes.append(KINDS["uniform noise"][1]()._route))()
    assert describe(routes[0]) == "pathwise"
