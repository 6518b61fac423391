"""The coordinates of a hierarchical model change nothing in its posterior."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from rvjax import models, priors
from rvjax.models._composite.base import Quadratic

pytestmark = pytest.mark.promotes
HEAT = np.array([0.5, -1.0])


def group(names):
    return models.Tractable(jnp.sum, np.zeros(4), parameter_names=list(names))


MODEL = models.Hierarchical(
    [group("abcd"), group("dbac")],
    mean_prior=priors.Normal(0, 2),
    slope_prior=priors.Normal(0, 1),
    varying=["a", "b", "d"],
    correlated=True,
    covariates={"heat": HEAT},
    covariates_for=["a", "c"],
)


@functools.partial(jax.jit, static_argnums=2)
def with_jacobian(joint, free, rows):
    return joint.at(free), jax.jacfwd(lambda point: joint.at(point).outputs[np.array(rows)])(free)


def gap(generator):
    """The density less the plain formula's and the Jacobian, at a random point with random stand-ins."""
    joint, start = MODEL.example()
    roots = generator.normal(size=(2, 4, 4))
    joint = joint.adapted([Quadratic(generator.normal(size=4), root @ root.T) for root in roots])
    rows = tuple(k for k, name in enumerate(MODEL.parameter_names) if not name.startswith("c["))
    point, jacobian = with_jacobian(joint, np.float32(generator.normal(0, 0.5, len(start))), rows)
    x = dict(zip(MODEL.parameter_names, np.asarray(point.outputs, float), strict=True))
    np.testing.assert_allclose(
        point.thetas, [x[f"{t}[{k}]"] for k, own in enumerate(["abcd", "dbac"]) for t in own], 1e-6
    )
    np.testing.assert_allclose([x["c[0]"], x["c[1]"]], x["mean[c]"] + HEAT * x["slope[c, heat]"], atol=1e-5)

    sds = np.array([x[f"sd[{t}]"] for t in "abd"])
    correlation = np.array([[x.get(f"correlation[{min(s, t)}, {max(s, t)}]", 1) for s in "abd"] for t in "abd"])
    expected = stats.norm.logpdf([x[f"mean[{t}]"] / 2 for t in "abcd"] + [x[f"slope[{t}, heat]"] for t in "ac"]).sum()
    expected += stats.norm.logpdf(sds).sum() + np.linalg.slogdet(correlation)[1]
    for k, heat in enumerate(HEAT):
        deviations = [x[f"{t}[{k}]"] - x[f"mean[{t}]"] - heat * x.get(f"slope[{t}, heat]", 0) for t in "abd"]
        expected += stats.multivariate_normal.logpdf(deviations, cov=correlation * np.outer(sds, sds))
    return point.log_density - expected - np.linalg.slogdet(np.asarray(jacobian, float))[1]


def test_adapting_moves_no_point():
    earlier, start = MODEL.example()
    later = earlier.adapted([Quadratic(np.arange(4.0), 1 + 5 * np.eye(4))] * 2)
    before, after = jax.jit(lambda x: (earlier.at(x), later.at(later.moved_from(earlier, x))))(start + 0.3)
    np.testing.assert_allclose(after.outputs, before.outputs, atol=1e-5)


@given(seed=st.integers(1, 10**6))
def test_the_density_is_the_models_own_up_to_a_constant(seed):
    assert abs(gap(np.random.default_rng(seed)) - gap(np.random.default_rng(0))) < 5e-3
