"""Under jit, vmap and grad, a public function gives its eager result or says what to do."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rvjax
from rvjax import models, priors, samplers

KEY = jax.random.key(0)
GRID = np.random.default_rng(0).choice([-1.0, 1.0], (4, 4))
DRAWS = np.random.default_rng(0).normal(size=(50, 2))
RATE = models.Exponential(4.0)
TRANSFORMS = {
    "jit": lambda function: jax.jit(function)(1.0),
    "vmap": lambda function: jax.vmap(function)(jnp.ones(2)),
    "grad": lambda function: jax.grad(function)(1.0),
}


def closing_over(value):
    return models.Exponential(4.0, prior=lambda theta: -value * theta[0])


REFUSED = {
    "estimate": lambda x: rvjax.estimate(KEY, closing_over(x)),
    "estimate of g": lambda x: rvjax.estimate(KEY, RATE, lambda theta: x * theta),
    "sample": lambda x: rvjax.sample(KEY, RATE, init=x),
    "surrogate": lambda x: rvjax.surrogate(KEY, closing_over(x)),
    "log_evidence": lambda x: rvjax.log_evidence(KEY, closing_over(x)),
    "kernel": lambda x: samplers.Exchange().kernel(KEY, models.Exponential(4.0, prior=priors.Normal(x, 1))),
    "Ising with a traced mask": lambda x: models.Ising(GRID, mask=x * np.zeros((4, 4))),
    "ERGM of a traced graph": lambda x: models.ERGM(x * np.eye(2)[::-1], "edges", directed=False),
    "ERGM": lambda x: models.ERGM(np.eye(2)[::-1], rvjax.terms.edgecov(x * np.eye(2)[::-1])),
    "simulate_sde": lambda x: models.simulate_sde(KEY, lambda y, t: y, lambda y, t: 1.0, [x], [0.0, 1.0], [0.0]),
    "network": lambda x: rvjax.networks.network(x * np.eye(2)[::-1]),
}


@pytest.mark.parametrize("transform", TRANSFORMS)
@pytest.mark.parametrize("case", REFUSED)
def test_what_needs_values_says_so(case, transform, monkeypatch):
    monkeypatch.setattr("rvjax._inference.monitor.Monitor.loop", lambda *args: pytest.fail("it began to run"))
    with pytest.raises(TypeError, match=f"^{case.split()[0]} .* under jit, vmap or grad.* outside them") as caught:
        TRANSFORMS[transform](REFUSED[case])
    assert type(caught.value) is TypeError


def test_a_value_that_outlived_its_transform_is_explained():
    kept = []
    jax.eval_shape(lambda x: kept.append(lambda theta: x * theta), 1.0)
    with pytest.raises(TypeError, match="from inside a jit, vmap or grad that has ended"):
        rvjax.reduce_variance(DRAWS, -DRAWS, kept[0])


@pytest.mark.parametrize("name", ["", "adapters", "latent", "models", "networks", "plots", "priors", "summaries"])
def test_every_public_function_has_a_door_and_pickles(name):
    module = getattr(rvjax, name, rvjax)
    for value in (getattr(module, member) for member in module.__all__):
        entry = value.__init__ if inspect.isclass(value) else value
        if inspect.isfunction(entry):
            assert hasattr(entry, "behind_door"), value
            assert pickle.loads(pickle.dumps(value)) is value


def test_a_warning_points_at_the_caller(monkeypatch):
    monkeypatch.setattr("rvjax._inference.stages.scoring_trouble", lambda *args: (1, rvjax._core.messages.Findings()))
    with pytest.warns(RuntimeWarning) as caught:
        jax.eval_shape(lambda theta: rvjax.score(KEY, RATE, theta), np.ones(1))
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_a_kernel_made_outside_runs_inside_as_advised():
    kernel = samplers.Exchange().kernel(KEY, RATE)

    def run(key, start):
        state, _ = jax.lax.scan(lambda now, own: kernel.step(own, now), kernel.init(start), jax.random.split(key, 200))
        return state.position[0]

    draws = jax.jit(jax.vmap(run))(jax.random.split(KEY, 400), np.ones((400, 1)))
    assert abs(draws.mean() - 0.5) < 4 * (2**0.5 / 4) / 400**0.5  # Gamma(2, rate 4)
