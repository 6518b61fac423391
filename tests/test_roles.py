"""A model family, a simulator, a sampler, a score method and a control from outside the package.

They use the abstract classes and the records that those name, and nothing else of rvjax.
"""

import dataclasses
import inspect
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import assert_agrees, key

import rvjax
from rvjax._controls.base import Control, Fit
from rvjax._core.reports import ControlReport
from rvjax.models._base import Description, Model
from rvjax.models._gibbs import GibbsModel, Simulator
from rvjax.models._latent.base import LatentModel
from rvjax.samplers._base import Sampler
from rvjax.samplers._transition import Info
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
class Noisy(ScoreMethod):
    def check(self, model):
        pass

    def replicas(self, key, model, thetas, count, tuning):
        return Replicas((model.observed_statistics - thetas)[:, None] + jax.random.normal(key, (len(thetas), count, 1)))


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


@pytest.mark.parametrize("role", [Model, GibbsModel, LatentModel, Simulator, Sampler, ScoreMethod, Control])
def test_a_role_is_an_abstract_class_whose_members_are_documented(role):
    methods = {name: member for name, member in vars(role).items() if inspect.isfunction(member)}
    assert inspect.isabstract(role) and role.__doc__
    assert [name for name in methods if not name.endswith("__") and not inspect.getdoc(getattr(role, name))] == []
    assert [name for name in methods if name.startswith("_") and not name.endswith("__")] == []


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
