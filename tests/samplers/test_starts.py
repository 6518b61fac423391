"""Trial points and starts keep to the prior's scale and to where its density is positive."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import assert_near

import rvjax
from rvjax import models, priors, samplers
from rvjax._inference.audit import audit_start
from rvjax._planning.plan import Request, make_plan
from rvjax.models._base import prior_reach
from rvjax.samplers._start import first_guess

KEY = np.zeros(2, np.uint32)
INCOME = np.linspace(20_000, 90_000, 30)


def above_three(theta):
    return jnp.where(theta[0] > 3, -theta[0], -jnp.inf)


def test_the_reach_is_the_priors_scale_and_edge():
    each = [priors.Normal(0, 1e-4), priors.Uniform(-0.25, 9), lambda x: jnp.where(x < 0.01, 0.0, -jnp.inf)]
    edge, scale = prior_reach(models.Tractable(jnp.sum, np.zeros(3), prior=each), np.zeros(3))
    assert 0.5e-4 <= scale[0] <= 1e-4 and np.isinf(scale[1:]).all()
    assert edge[0] == np.inf and edge[1] == 0.25 and 0.005 <= edge[2] < 0.01


def test_a_series_is_tried_only_where_its_prior_allows():
    model = models.SDE(
        lambda x, theta: theta[0] * x,
        lambda x, theta: theta[1] - 3,
        np.arange(3.0),
        np.arange(3.0),
        prior=lambda theta: above_three(theta[1:]) - (theta[0] / 1e-5) ** 2 / 2,
        init=[0.0, 3.01],
    )
    assert (model.guess_inside()[1] <= [1e-4, 0.01]).all()


def test_a_default_start_enters_a_support_that_is_not_declared():
    assert first_guess(models.Ising(np.eye(3), prior=above_three), None)[0] > 3


@pytest.mark.slow
def test_a_default_start_finds_a_prior_that_is_far_from_zero():
    def simulate(key, theta):
        return theta + jax.random.normal(key, (1,))

    model = models.GibbsRandomField([1002.0], jnp.sum, simulate=simulate, prior=priors.Normal(1000, 1))
    assert abs(samplers.Exchange().start(KEY, model, None).mean[0] - 1001) < 3 * 0.5**0.5  # posterior sds


@pytest.mark.slow
@pytest.mark.parametrize("sign", [1, -1])
def test_a_large_covariate_passes_the_audit_unless_its_simulator_is_wrong(sign):
    model = models.Unnormalised(
        1.0 * (np.arange(30) % 3 == 0),
        lambda y, theta: (theta[0] + theta[1] * INCOME) @ y,
        simulate=lambda key, t: jax.random.uniform(key, (30,)) < jax.nn.sigmoid(t[0] + sign * t[1] * INCOME),
        prior=priors.Normal(0, 2),
        init=[0.0, 0.0],
    )
    plan = make_plan(model, Request())
    if sign == 1:
        assert audit_start(KEY, model, plan) is None
    else:
        with pytest.raises(ValueError, match="does not draw from log_density"):
            audit_start(KEY, model, plan)


@pytest.mark.slow
def test_latent_groups_with_a_large_covariate_match_the_closed_form():
    design, y = np.column_stack([np.ones(30), INCOME]), 1e-5 * INCOME + np.random.default_rng(0).normal(size=30)

    def log_joint(x, theta, row):
        return -((x - row["design"] @ theta) ** 2 + (row["y"] - x) ** 2) / 2

    model = models.LatentVariable(
        {"design": design, "y": y}, log_joint, grouped=True, prior=priors.Normal(0, 2), init=[0.0, 0.0]
    )
    result = rvjax.estimate(KEY, model)
    covariance = np.linalg.inv(design.T @ design / 2 + np.eye(2) / 4)
    assert result.warnings == ()
    assert_near(result, covariance @ design.T @ y / 2)
    assert (result.mcse < 0.01 * covariance.diagonal() ** 0.5).all()
