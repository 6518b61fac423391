"""`from_pymc`, on real runs. CI has PyMC in its oldest and its newest environment."""

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import integrate, stats
from truth import assert_agrees, assert_near

import rvjax

pm = pytest.importorskip("pymc")
pytestmark = [pytest.mark.slow, pytest.mark.versions]

COUNTS, Y = np.array([3, 9, 5]), np.array([0.5, 1.5, 2.0, 1.2])
# A Dirichlet, a gamma, a normal, and a uniform whose bound is another variable.
EXACT = {"shares": (COUNTS + 1) / 20, "rate": 6 / (1 + Y.sum()), "shift": [0.5, -1], "wait": 3 / (1 + Y.sum())}


@pytest.fixture(scope="module")
def run():
    with pm.Model(coords={"party": ["red", "green", "blue"]}) as model:
        shares, rate = pm.Dirichlet("shares", np.ones(3), dims="party"), pm.Gamma("rate", 2, 1)
        pm.Multinomial("votes", 17, shares, observed=COUNTS)
        pm.Exponential("y", rate, observed=Y)
        shift = pm.Normal("shift", 0, 1, shape=2)
        pm.Normal("z", shift, 1, observed=[1, -2])
        pm.Uniform("wait", 0, rate)
        pm.Deterministic("twice", 2 * rate)
        pm.Deterministic("undefined", pm.math.log(shift[0]))
        return model, pm.sample(700, tune=400, chains=2, cores=1, random_seed=0, target_accept=0.9, progressbar=False)


def test_means_match_closed_forms_and_keep_their_names(run):
    before = dict(jax.config.values)
    result = rvjax.adapters.from_pymc(*run)
    assert all(jax.config.values[name] == value for name, value in before.items())
    for name, exact in (EXACT | {"twice": 2 * EXACT["rate"]}).items():
        assert (np.abs(result.mean[name] - np.array(exact)) < 4 * result.mcse[name]).all()
        assert (result.mcse[name] < result.plain_mcse[name] / 3).all()
    assert {"shares[green]", "shift[1]", "rate"} < set(result.names) and result.details["num_divergent"] == 0
    assert len(result.warnings) == 1 and "'undefined' is NaN" in result.warnings[0]


def test_g_sees_the_constrained_variables(run):
    result = rvjax.adapters.from_pymc(*run, lambda draw: draw["rate"] * draw["shares"][0])
    assert_agrees(result, EXACT["rate"] * 0.2, ceiling=0.025)


def test_divergences_and_changed_data_give_plain_means(run):
    model, data = run[0], run[1].copy()
    data.sample_stats["diverging"] = data.sample_stats["diverging"] | (data.sample_stats["draw"] == 5)
    result = rvjax.adapters.from_pymc(model, data, lambda draw: draw["rate"])
    assert (
        result.mean == result.plain_mean
        and "divergences" in result.warnings[0]
        and "target_accept." in result.warnings[0]
    )
    with pm.Model() as other:
        pm.Normal("shift", 3, 1, shape=2)
    assert "holds the data" in rvjax.adapters.from_pymc(other, run[1], lambda draw: draw["shift"]).warnings[0]


@pytest.mark.parametrize(("family", "message"), [("Poisson", "is discrete"), ("Exponential", "lacks the variable 'x'")])
def test_variables_with_no_score_are_refused(run, family, message):
    with pm.Model() as model:
        getattr(pm, family)("x", 1)
    with pytest.raises(ValueError, match=message):
        rvjax.adapters.from_pymc(model, run[1])
    with pytest.raises(TypeError, match="pymc.Model, and then"):
        rvjax.adapters.from_pymc(run[1], model)


def as_data(**posterior):
    variables = {name: (("chain", "draw"), draws) for name, draws in posterior.items()}
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables)})


@pytest.mark.parametrize(("centre", "misses_the_jump"), [(2.0, False), (2.0, True), (3.0, False), (0.2, False)])
def test_an_angle_has_the_mean_of_its_wrapped_value(centre, misses_the_jump):
    with pm.Model() as model:
        pm.VonMises("a", centre, 8.0)
    draws = np.random.default_rng(0).vonmises(centre, 8, 2100)
    # With 2.8 expected beyond the jump, one such run in 16 has none there.
    data = as_data(a=(draws[draws > -1] if misses_the_jump else draws)[:2000].reshape(2, 1000))
    result = rvjax.adapters.from_pymc(model, data)
    exact = integrate.quad(lambda a: a * stats.vonmises.pdf(a, 8, centre), -np.pi, np.pi)[0]
    assert abs(result.mean["a"] - exact) < 4 * result.mcse["a"] < 0.3
    assert centre > 1 or result.mcse["a"] < result.plain_mcse["a"] / 10


def test_an_untransformed_bound_is_found_and_can_be_declared():
    with pm.Model() as model:
        pm.TruncatedNormal("a", 2.5, 1, lower=0, default_transform=None)
    law = stats.truncnorm(-2.5, np.inf, 2.5)
    data = as_data(a=law.rvs((2, 1000), random_state=0))
    found, declared = (rvjax.adapters.from_pymc(model, data, bounds=x) for x in (None, {"a": (0, np.inf)}))
    assert "bounds={name: (low, high)}" in found.warnings[0] and not declared.warnings
    for result in (found, declared):
        assert_near(result, law.mean(), name="a")
    assert declared.mcse["a"] < found.mcse["a"] / 3
    with pytest.raises(ValueError, match=r"untransformed variables \['a'\]"):
        rvjax.adapters.from_pymc(model, data, bounds={"b": (0, 1)})
