"""A model family, a simulator, samplers, a warm-up, a filter, a score method and a control from outside the package.

They use the abstract classes and the records that those name, and nothing else of rvjax.
"""

import dataclasses
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from interrupts import interrupt_in
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import digamma
from sde_examples import EVEN, ou
from truth import assert_agrees, assert_mean, assert_same, key

import rvjax
from benchmarks import exact
from rvjax._controls.base import Control, Fit
from rvjax._core.reports import ControlReport
from rvjax._filters.base import Filter
from rvjax._filters.particles import Generation
from rvjax.models._base import Description, Model
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._latent.base import LatentModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._transition import Info, Transition
from rvjax.samplers._warm_up import Course, Host, WarmUp
from rvjax.samplers._windows import Adaptive
from rvjax.scores._base import Replicas, ScoreMethod


class NormalMean(GibbsModel):
    """One observation with mean theta and variance 1. Under a standard normal prior the posterior mean is y / 2."""

    def __init__(self, y):
        self.observed_statistics = np.array([y])
        super().__init__(["mean"], rvjax.priors.Normal(0, 1))

    def describe(self):
        return Description()

    def simulator(self, key, thetas):
        return Autoregression(key, thetas)


@dataclasses.dataclass
class Autoregression(Simulator):
    key: jax.Array
    thetas: jax.Array

    def start(self, origin):
        return jnp.zeros_like(self.thetas)

    def sweep(self, state, index):
        noise = jax.random.normal(jax.random.fold_in(self.key, index), state.shape)
        return self.thetas + 0.6 * (state - self.thetas) + 0.8 * noise

    def statistics(self, state):
        return state


class Position(NamedTuple):
    position: jax.Array


@dataclasses.dataclass(frozen=True)
class Conjugate(Adaptive):
    def check(self, model):
        if not isinstance(model, NormalMean):
            raise TypeError("Conjugate needs a NormalMean.")

    def init(self, key, model, positions, tuning):
        return Position(positions)

    def step(self, key, model, state, proposal, tuning):
        noise, always = jax.random.normal(key, state.position.shape), jnp.ones(len(state.position))
        return Position(model.observed_statistics[None] / 2 + 0.5**0.5 * noise), Info(always, always > 0)


@dataclasses.dataclass(frozen=True)
class Walk(Sampler):
    """A random walk whose proposal is one number, its scale."""

    def check(self, model):
        pass

    def init(self, key, model, positions, tuning):
        return Position(positions)

    def step(self, key, model, state, proposal, tuning):
        move_key, accept_key = jax.random.split(key)
        moved = state.position + proposal * jax.random.normal(move_key, state.position.shape)
        log_density = jax.vmap(lambda theta: model.log_likelihood(theta) + model.log_prior(theta))
        rate = jnp.exp(jnp.minimum(log_density(moved) - log_density(state.position), 0))
        accepted = jax.random.uniform(accept_key, rate.shape) < rate
        return Position(jnp.where(accepted[:, None], moved, state.position)), Info(rate, accepted)

    def warm_up(self, host):
        return Quartering(host)


class Quartering(WarmUp):
    """Starts with a scale at which no move is accepted."""

    def run(self):
        start = Position(np.zeros((self.host.plan.num_chains, 1), np.float32))
        course = Course(Walk(), self.host.plan.in_groups(start), np.float32(1e4))
        while True:
            course, records = self.host.window("quartering", course, 20)
            if records["rate"].mean() > 0.3:
                return course
            course = course._replace(proposal=course.proposal / 4)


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


@dataclasses.dataclass(frozen=True)
class Noisy(ScoreMethod):
    def check(self, model):
        pass

    def replicas(self, key, model, thetas, count, tuning):
        return Replicas(
            (model.observed_statistics[None] - thetas)[:, None] + jax.random.normal(key, (len(thetas), count, 1))
        )


@dataclasses.dataclass(frozen=True)
class HalfTheScore(Control):
    def check_size(self, num_rows, num_parameters, num_outputs):
        pass

    def solve(self, problem):
        controlled = (
            problem.values + (problem.values / (problem.draws - problem.draws.mean())).mean() * problem.scores / 2
        )
        return Fit(controlled, controlled, jnp.ones((1, 1)), ControlReport())


@pytest.mark.parametrize(
    "options",
    [{}, {"sampler": Conjugate(), "score_method": Noisy(), "control": HalfTheScore(), "num_simulations": 50}],
    ids=["with the built-in strategies", "with its own"],
)
def test_a_model_family_from_outside(options):
    result = rvjax.estimate(key(0), NormalMean(3.0), **options)
    assert_agrees(result, 1.5)
    assert result.variance_reduction > 10
    assert ("Conjugate (given)" if options else "Exchange (chosen)") in result.explain()


@pytest.mark.slow
def test_a_sampler_with_its_own_warm_up_gets_checkpoints_a_plan_and_a_kernel(tmp_path, monkeypatch):
    model = rvjax.models.Tractable(lambda theta: (3 * theta - jnp.exp(theta)).sum(), [0.0])  # the log of a gamma
    whole = rvjax.estimate(key(0), model, sampler=Walk())
    assert_agrees(whole, digamma(3))

    interrupt_in("quartering", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        rvjax.estimate(key(0), model, sampler=Walk(), checkpoint=tmp_path / "run", chunk_size=8)
    assert_same(rvjax.estimate(key(0), model, sampler=Walk(), checkpoint=tmp_path / "run"), whole)

    plan = rvjax.tune(key(0), model, sampler=Walk(), precision=0.05)
    assert_agrees(rvjax.estimate(key(3), model, plan=plan), digamma(3), ceiling=0.05)

    kernel = Walk().kernel(key(1), model)
    _, info = kernel.step(key(2), kernel.init(whole.draws[0]))
    assert 0.25 < info.acceptance_rate.mean() < 0.9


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


@pytest.mark.parametrize(
    "role", [Model, GibbsModel, LatentModel, Simulator, Filter, Transition, Sampler, WarmUp, Host, ScoreMethod, Control]
)
def test_a_role_is_an_abstract_class_whose_members_are_documented(role):
    methods = {name: member for name, member in vars(role).items() if inspect.isfunction(member)}
    assert inspect.isabstract(role) and role.__doc__
    assert [name for name in methods if not name.endswith("__") and not inspect.getdoc(getattr(role, name))] == []
    assert [name for name in methods if name.startswith("_") and not name.endswith("__")] == []


@pytest.mark.slow
def test_a_result_explains_every_choice():
    model = rvjax.models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)")
    result = rvjax.estimate(key(0), model, num_draws=200)
    text, details = result.explain(), result.details
    for phrase in (
        "suit a small network",
        f"Exchange (chosen), with {len(result.draws)} chain(s) (chosen)",
        "200 draws (given)",
        f"Averaged (chosen), from {details['num_simulations']} simulation(s)",
        f"score's simulations burn in for {details['num_sweeps']} sweeps",
        f"degree {details['degree'][0]} controls edges",
    ):
        assert phrase in text
