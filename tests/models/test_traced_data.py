"""Models built from traced data, beyond the conformance suite's one case of each family, and batches that stack."""

import families
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
from jax.scipy.stats import norm, poisson

from rvjax import models, priors
from rvjax._core.remarks import data_leaves

GENERATOR = np.random.default_rng(0)
BITS = GENERATOR.integers(0, 2, (5, 4)).astype(float)
COLOURS = (np.arange(20) % 3).reshape(5, 4).astype(float)
ANSWERS = GENERATOR.integers(0, 2, (40, 16)).astype(float)
NORMALS = GENERATOR.normal(size=(8, 2))
COUNTS = np.array([2.0, 3, 7, 12, 9, 5, 2, 1])
SHARES = np.column_stack([np.linspace(0.9, 0.7, 8), np.linspace(0.1, 0.08, 8)])
TIMES = np.arange(8.0)
GROUPS = np.arange(8) % 3
RING = nx.cycle_graph(8)
OWN = families.OWN
CHAIN = OWN | families.TRANSITIONS


def changed(values, place, value):
    values = np.array(values)
    values[place] = value
    return values


def log_normal(y, x, theta):
    return norm.logpdf(y, x)


def log_count(y, x, theta):
    return poisson.logpmf(y.astype(float), jnp.exp(x))


def log_category(y, x, theta):
    return jnp.log(jnp.array([[0.2, 0.3, 0.5], [0.6, 0.3, 0.1]]))[x, y]


def drift(x, theta):
    return -theta[0] * x


def with_velocity(x, theta):
    return jnp.array([0.0, 1.0]) * theta[1]


def counts(y):
    return models.StateSpace(y, log_emission=log_count, **CHAIN)


def sde(diffusion=families.diffusion, **options):
    return lambda y: models.SDE(drift, diffusion, TIMES, y, **OWN, **options)


def categories(y):
    return models.HiddenMarkov(
        y, initial=families.initial, transition=families.transition, log_emission=log_category, **OWN
    )


def log_picked(theta, y):
    return -(theta[y] ** 2).sum()


def picked(y):
    return jnp.arange(3.0)[y].reshape(2, -1).sum(1)


def sweep(key, y, theta):
    return y


# A constructor, data that it must read as the eager one does, and data that must make it NaN.
CASES = {
    "waiting times": (models.Exponential, [COUNTS], [changed(COUNTS, 0, -1), 0 * COUNTS, changed(COUNTS, 0, np.nan)]),
    "spins": (models.Ising, [BITS, 2 * BITS - 1], [changed(BITS, (0, 0), value) for value in (2, -1, np.nan)]),
    "booleans": (lambda y: models.Ising(y, boundary="periodic", field=True), [BITS > 0], []),
    "whole spins": (lambda y: models.Ising(y, simulator="perfect"), [BITS.astype(int)], [2 * BITS.astype(int)]),
    "covariates beside missing outcomes": (
        lambda x: models.Autologistic(changed(BITS, (0, 0), np.nan), x),
        [COLOURS],
        [0 * COLOURS, 0 * COLOURS + 3, changed(COLOURS, (0, 0), np.nan)],
    ),
    "named covariates on a graph": (
        lambda x: models.Autologistic(BITS[:2].ravel(), {"age": x, "size": COUNTS}, graph=RING),
        [NORMALS[:, 0]],
        [2 * COUNTS],
    ),
    "colours": (lambda y: models.Potts(y, 3), [COLOURS, COLOURS + 1], [COLOURS / 2, changed(COLOURS, (0, 1), 3)]),
    "colours with fields": (lambda y: models.Potts(y, 3, field=True), [COLOURS], [COLOURS + 1]),
    "many items": (models.IsingNetwork, [ANSWERS, 2 * ANSWERS - 1], [changed(ANSWERS, (0, 0), np.nan)]),
    "named items": (lambda y: models.IsingNetwork({"b": y[:, 0], "a": y[:, 1]}), [ANSWERS], [2 * ANSWERS]),
    "successes": (
        lambda y: models.RandomEffectsLogistic(y, NORMALS, GROUPS, trials=12),
        [COUNTS],
        [COUNTS + 1, COUNTS / 2],
    ),
    "counts": (counts, [COUNTS, changed(COUNTS, 0, np.nan)], [np.nan * COUNTS]),
    "rows": (
        lambda y: models.StateSpace(y, log_emission=log_normal, **CHAIN),
        [changed(NORMALS, 2, np.nan)],
        [changed(NORMALS, (2, 0), np.nan)],
    ),
    "categories": (categories, [GROUPS], [GROUPS + 1]),
    "indices": (
        lambda y: models.Tractable(log_picked, np.zeros(3), data=y),
        [GROUPS],
        [GROUPS + 1],
    ),
    "indices in statistics": (
        lambda y: models.GibbsRandomField(y, picked, sweep=sweep, **OWN),
        [GROUPS],
        [GROUPS + 1],
    ),
    "exact states": (sde(), [NORMALS], [changed(NORMALS, 3, np.nan)]),
    "noisy states": (sde(noise=lambda theta: theta[1]), [changed(NORMALS, 3, np.nan)], [changed(NORMALS, 0, np.nan)]),
    "a singular diffusion": (sde(with_velocity, noise=0.1), [NORMALS], []),
    "a positive diffusion": (sde(lambda x, theta: x), [COUNTS], [changed(COUNTS, 3, -1)]),
    "shares": (lambda y: models.SIR(TIMES, y, population=1000), [SHARES], [1000 * SHARES, changed(SHARES, (7, 1), 0)]),
    "cases": (
        lambda y: models.SIR(TIMES, y, population=1000, observed="new cases"),
        [COUNTS, changed(COUNTS, 0, np.nan)],
        [COUNTS / 2, -COUNTS],
    ),
}


def member(batch, place):
    return jax.tree.map(lambda leaf: leaf[place], batch)


@pytest.mark.parametrize("case", CASES)
def test_traced_data_are_read_as_known_ones_or_make_the_model_nan(case):
    build, good, bad = CASES[case]
    batch = jax.device_get(jax.jit(jax.vmap(lambda y: jax.device_put(build(y))))(np.stack(good + bad)))
    for place, data in enumerate(good):
        found, expected = member(batch, place), build(data)
        assert jax.tree.structure(found) == jax.tree.structure(expected)
        for one, other in zip(data_leaves(found), data_leaves(expected), strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-5)
            assert np.shape(one) == np.shape(other)
    for place in range(len(good), len(good + bad)):
        model = member(batch, place)
        witness = model._data["sign"] if case == "successes" else getattr(model, "observed_statistics", model._init)
        assert np.isnan(witness).all()


def test_a_density_that_hides_a_nan_is_still_nan():
    def slope(y):
        model = models.Tractable(lambda theta, y: jnp.where(y > 0, -(theta**2), 0).sum(), [0.0], data=y)
        return jax.grad(model.log_likelihood)(jnp.ones(1))

    np.testing.assert_array_equal(jax.jit(jax.vmap(slope))(np.array([[1.0], [np.nan]])), [[-2], [np.nan]])


def test_a_derivative_in_the_data_passes_through_a_constructor():
    slope = jax.grad(lambda y: models.Exponential(y).log_likelihood(jnp.full(1, 3.0)))(2.0)
    assert slope == -3


def draw_uniform(key, x, theta):
    return x + theta[0] * jax.random.uniform(key)


def log_uniform(new, x, theta):
    return jax.scipy.stats.uniform.logpdf(new, x, theta[0])


def log_driven(new, x, theta, covariates):
    return norm.logpdf(new, covariates)


REFUSED_SERIES = {
    "no log_initial or no log_transition": lambda y: {"log_transition": None},
    "traced covariates": lambda y: {"log_transition": log_driven, "covariates": y},
    "close over": lambda y: {"log_initial": lambda x, theta: norm.logpdf(x, y[0])},
    "depend on theta": lambda y: {"draw_transition": draw_uniform, "log_transition": log_uniform},
}


@pytest.mark.parametrize("reason", REFUSED_SERIES)
def test_a_route_that_may_depend_on_the_data_is_not_guessed(reason):
    def build(y):
        return models.StateSpace(y, log_emission=log_normal, **CHAIN | REFUSED_SERIES[reason](y))

    with pytest.raises(TypeError, match=f"{reason}.*stack models"):
        jax.eval_shape(build, COUNTS)


def test_traced_colours_cannot_be_counted():
    with pytest.raises(TypeError, match="Pass num_colours"):
        jax.eval_shape(models.Potts, COLOURS)


def network(size, formula):
    def build(generator):
        graph = nx.gnp_random_graph(size, generator.uniform(0.1, 0.4), seed=int(generator.integers(2**30)))
        nx.set_node_attributes(graph, dict(enumerate(generator.choice(["f", "m"], size))), "sex")
        nx.set_node_attributes(graph, dict(enumerate(generator.normal(size=size))), "age")
        return models.ERGM(graph, formula)

    return build


def count_series(generator):
    prior = [priors.Uniform(-1, 1), priors.Gamma(shape=2, scale=0.5)]
    return models.StateSpace(generator.poisson(3, 8), log_emission=log_count, **CHAIN | {"prior": prior})


FOUR_TERMS = "edges + nodematch('sex') + nodecov('age') + gwesp(0.5, fixed=TRUE)"
BATCHES = {
    "12 nodes": network(12, "edges + kstar(2)"),
    "20 nodes": network(20, FOUR_TERMS),
    "lattices": lambda generator: models.Ising(generator.choice([-1, 1], (12, 12))),
    "items": lambda generator: models.IsingNetwork(generator.integers(0, 2, (50, 4))),
    "series": count_series,
}


@pytest.mark.parametrize("name", BATCHES)
def test_models_of_one_shape_stack_and_only_the_first_compiles(name, caplog):
    generator = np.random.default_rng(0)
    first = BATCHES[name](generator)
    with jax.log_compiles():
        others = [BATCHES[name](generator) for _ in range(4)]
    assert "Compiling" not in caplog.text
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), first, *others)
    assert {len(leaf) for leaf in jax.tree.leaves(batch)} == {5}
