"""Once a sampler is tuned, its run is a pure function, and the host's driver adds nothing to the draws."""

import jax
import numpy as np
import pytest
from truth import assert_mean

from rvjax import models, priors, samplers
from rvjax._core import devices, random
from rvjax._inference.chunk import Span, advance
from rvjax._inference.monitor import Monitor
from rvjax._inference.sampling import Run
from rvjax._planning.plan import Request, make_plan

KEY = np.zeros(2, np.uint32)
CHAINS, DRAWS, THIN = 64, 8, 40


def density(theta, y):
    return -((y - theta) ** 2).sum() / 2


def simulate(key, theta):
    return theta + jax.random.normal(key, theta.shape)


def identity(y):
    return y


def joint(z, theta, y):
    return -((y - z) ** 2).sum() - ((z - theta[0]) ** 2).sum()


def draw(key, theta, y):
    noise = jax.random.normal(key)
    return theta[0] + noise / 2**0.5, -(noise**2) / 2


# In each y is Normal(theta, 1), so the posterior mean is y / 2.
OWN = {"prior": priors.Normal(0, 1), "init": [0.0]}
MODELS = {
    "tractable": lambda y: models.Tractable(density, data=np.array([y]), **OWN),
    "field": lambda y: models.GibbsRandomField(np.array([y]), identity, simulate=simulate, **OWN),
    "latent": lambda y: models.LatentVariable(np.array([y]), joint, draw=draw, **OWN),
}


@pytest.mark.parametrize(
    ("sampler", "kind"),
    [
        pytest.param(samplers.Metropolis(), "tractable", marks=pytest.mark.slow),
        (samplers.Exchange(), "field"),
        pytest.param(samplers.Hamiltonian(), "tractable", marks=pytest.mark.slow),
        pytest.param(samplers.Langevin(), "field", marks=pytest.mark.slow),
        pytest.param(samplers.PseudoMarginal(), "latent", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_one_course_runs_under_jit_and_vmap_over_data_sets(sampler, kind, monkeypatch):
    build = MODELS[kind]
    plan = make_plan(build(1.0), Request(sampler, CHAINS, DRAWS, thin=THIN))
    run = Run(KEY, build(1.0), plan, devices.resolve(None), Monitor()).tune()
    course, keys = run.course, random.split(KEY, plan.sampling.num_groups)
    monkeypatch.setattr(run.warm_up, "begin_stage", lambda course, _: (keys, course))

    def pure(model):
        shared = (model, course.tuning.for_program(), course.proposal, np.array(Span(0, DRAWS, THIN), np.int32))
        kept = jax.vmap(lambda *group: advance(course.transition, shared, group)[2])(keys, course.state)
        return kept.always["draws"][:, :DRAWS].swapaxes(1, 2).reshape(CHAINS, DRAWS)

    same, other = jax.jit(jax.vmap(pure))(jax.tree.map(lambda *leaves: np.stack(leaves), build(1.0), build(-1.0)))
    # Another program rounds differently, which may send a few chains another way.
    assert np.isclose(same, run.draw(DRAWS).draws[..., 0], atol=1e-3).all(1).mean() > 0.8
    assert_mean(np.asarray(same).mean(1), 0.5)
    assert_mean(np.asarray(other)[:, 2:].mean(1), -0.5)
