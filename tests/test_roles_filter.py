"""A filter from outside the package. It uses the abstract class and the records that it names, and nothing else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats
from sde_examples import EVEN, ou
from truth import assert_agrees, assert_mean, key

import rvjax
from benchmarks import exact
from rvjax._filters.base import Filter
from rvjax._filters.particles import Generation


class Lattice(Filter):
    """For a scalar state: evenly spaced particles, shifted at random, each weighed against all of the last."""

    static = ("width",)
    kind = "a lattice"

    def __init__(self, width):
        self.width = width

    def run(self, series, theta, key, count):
        chain = series.chain()
        shifts = jax.random.uniform(key, (chain.num_rows, 1))
        states = self.width * ((jnp.arange(count, dtype=float)[None] + shifts) / count - 0.5)

        def weigh(row, log_arrivals):
            seen = jax.vmap(chain.log_seen, (None, 0, None))(row, states[row], theta)
            return log_arrivals + seen + float(np.log(self.width))

        def advance(last, row):
            moves = jax.vmap(lambda x: self.log_links(chain, theta, x, states[row - 1], jax.nn.log_softmax(last), row))
            return (weigh(row, jax.nn.logsumexp(moves(states[row]), axis=1)),) * 2

        first = weigh(0, jax.vmap(chain.log_first, (0, None))(states[0], theta))
        return Generation(states, jnp.vstack([first, jax.lax.scan(advance, first, jnp.arange(1, chain.num_rows))[1]]))

    def log_links(self, chain, theta, state, befores, log_weights, row):
        return log_weights + jax.vmap(chain.log_next, (None, 0, None, None))(state, befores, theta, row)

    def log_joint(self, series, theta, key, count, pathwise):
        return jax.nn.logsumexp(self.run(series, theta, key, count).log_weights, axis=1).sum()

    def draw_states(self, series, theta, key, run):
        def back(later, this):
            row, key = this
            links = self.log_links(series.chain(), theta, later, run.states[row], run.log_weights[row], row + 1)
            return (run.states[row, jax.random.categorical(key, links)],) * 2

        keys = jax.random.split(jax.random.fold_in(key, 1), len(run.states))
        last = run.states[-1, jax.random.categorical(keys[-1], run.log_weights[-1])]
        return jnp.append(jax.lax.scan(back, last, (jnp.arange(len(keys) - 1), keys[:-1]), reverse=True)[1], last)


Y = np.array([0.4, 1.6, 1.1, np.nan, 2.0, 0.3, -1.2, -0.5])


@pytest.mark.slow
def test_a_new_filter_gives_the_kalman_filters_posterior_and_states():
    model = rvjax.models.StateSpace(
        Y,
        draw_initial=lambda key, theta: jax.random.normal(key),
        log_initial=lambda x, theta: norm.logpdf(x),
        draw_transition=lambda key, x, theta: theta[0] * x + jax.random.normal(key),
        log_transition=lambda new, x, theta: norm.logpdf(new, theta[0] * x),
        log_emission=lambda y, x, theta: norm.logpdf(y, x),
        prior=rvjax.priors.Normal(0.5, 0.3),
        init=[0.5],
        proposal=Lattice(20.0),
    )
    points = np.linspace(-1.5, 2.5, 200)
    log_likelihoods = [
        exact.kalman_log_likelihood(Y[:, None], np.zeros(1), np.eye(1), [(x * np.eye(1), np.eye(1))] * 7, np.ones(1))
        for x in points
    ]
    result = rvjax.estimate(key(0), model, num_draws=100)
    assert "Filter: a lattice, with 64 particles (chosen)" in result.explain()
    assert_agrees(result, np.average(points, weights=np.exp(log_likelihoods) * stats.norm.pdf(points, 0.5, 0.3)), 1e-5)

    spread = np.tril(0.5 ** np.subtract.outer(np.arange(8.0), np.arange(8.0)))
    precision = np.linalg.inv(spread @ spread.T) + np.diag(1.0 * ~np.isnan(Y))
    assert_mean(rvjax.latent.states(key(1), model, [0.5]).values, np.linalg.solve(precision, np.nan_to_num(Y)))


def test_an_sde_that_is_seen_exactly_refuses_any_filter_but_its_bridges():
    with pytest.raises(ValueError, match="Only bridges reach an exact observation"):
        ou(EVEN, proposal=Lattice(20.0))
