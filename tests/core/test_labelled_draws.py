"""Draws and priors in other libraries' objects."""

import dataclasses
import functools

import arviz
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from jax.random import key
from scipy import stats
from truth import assert_agrees

import rvjax
from rvjax._core.provenance import Approximation
from rvjax._core.scipy_densities import STANDARD
from rvjax._core.status import Status
from rvjax.models._support import as_grid
from rvjax.priors import as_prior

NAMES, MEANS = ("sigma", "beta[age]", "beta[sex]"), np.array([5.0, -1.0, 2.0])
DRAWS = MEANS + np.random.default_rng(0).normal(size=(4, 50, 3))
MODEL = rvjax.models.Tractable(lambda theta: -((theta - MEANS) ** 2).sum() / 2, np.zeros(3), parameter_names=NAMES)


def dataset(array):
    variables = {"sigma": (("chain", "draw"), array[..., 0]), "beta": (("chain", "draw", "term"), array[..., 1:])}
    return xr.Dataset(variables, {"term": ["age", "sex"], "chain": range(4), "draw": range(50)})


def table(array, chain="chain", draw="draw"):
    index = pd.MultiIndex.from_product([range(4), range(50)], names=[chain, draw])
    return pd.DataFrame(array.reshape(-1, 3), index, NAMES)


def inference_data(array):
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset(array))
    return xr.DataTree.from_dict({"posterior": dataset(array)})


FORMS = {
    "InferenceData": inference_data,
    "DataTree": lambda x: xr.DataTree.from_dict({"posterior": dataset(x)}),
    "its posterior": lambda x: xr.DataTree.from_dict({"posterior": dataset(x)})["posterior"],
    "Dataset with its axes reversed": lambda x: dataset(x).transpose("term", "draw", "chain"),
    "DataArray": lambda x: xr.DataArray(x, {"name": list(NAMES)}, ("chain", "draw", "name")).T,
    "DataFrame": table,
    "shuffled DataFrame": lambda x: table(x, ".chain", ".iteration").reset_index().sample(frac=1, random_state=0),
    "Stan's DataFrame": lambda x: table(x, "chain__", "iter__").reset_index().assign(lp__=-np.inf),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.versions
def test_reduce_variance_keeps_names_and_chains(form):
    result = rvjax.reduce_variance(FORMS[form](DRAWS), FORMS[form](MEANS - DRAWS))
    assert result.names == result.parameter_names == NAMES and result.details["num_chains"] == 4
    np.testing.assert_allclose(result.to_pandas()["mean"], MEANS, atol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_model_finds_its_parameters_by_name(form):
    model = rvjax.models.Tractable(lambda theta: theta.sum(), np.zeros(2), parameter_names=["beta[sex]", "sigma"])
    np.testing.assert_allclose(as_grid(model, FORMS[form](DRAWS))[0], DRAWS[..., [2, 0]], rtol=1e-6)


def test_estimate_takes_inference_data_and_its_own_export():
    extra = dataset(DRAWS).assign(unused=lambda data: data["sigma"] * np.nan)
    result = rvjax.estimate(key(0), MODEL, draws=xr.DataTree.from_dict({"posterior": extra}))
    np.testing.assert_allclose(result.mean, MEANS, atol=1e-4)
    np.testing.assert_array_equal(as_grid(MODEL, result.to_arviz())[0], result.draws)
    assert rvjax.reduce_variance(result, result.scores).names == NAMES


def test_reusing_a_result_keeps_its_weights_bounds_and_doubts():
    draws, control = stats.expon.rvs(size=2000, random_state=0), rvjax.Polynomial(1)
    # The weights turn an exponential of rate 1 into one of rate 2, whose density does not vanish at its bound.
    first = rvjax.reduce_variance(
        draws, np.full(2000, -2.0), weights=np.exp(-draws), bounds=(0, np.inf), control=control
    )
    again = functools.partial(rvjax.reduce_variance, scores=first.scores, g=lambda x: 2 * x, control=control)
    doubled = again(first)
    assert abs(doubled.mean - 1) < 4 * doubled.mcse < 4 * doubled.plain_mcse and not doubled.warnings
    flag = np.int32(Status.SIMULATION_BIAS)
    doubted = again(
        dataclasses.replace(first, status=flag, details=first.details | {"fell_back": flag}, notes=("Odd.",))
    )
    assert doubted.mean == doubted.plain_mean and doubted.warnings[0] == "Odd." and "too short" in doubted.warnings[1]
    lagging = again(dataclasses.replace(first, approximation=Approximation(0.1)))
    assert lagging.mcse > 0.1 * lagging.sd > doubled.mcse
    assert jax.eval_shape(again, first).mean.shape == ()


def test_scores_follow_a_tables_rows_and_are_matched_by_name():
    draws = FORMS["shuffled DataFrame"](DRAWS)
    scores = rvjax.score(key(0), MODEL, draws)
    np.testing.assert_allclose(scores, MEANS - draws[list(NAMES)], atol=1e-5)
    reordered = pd.DataFrame(np.asarray(scores), columns=NAMES).iloc[:, ::-1]
    for given_scores in (scores, reordered):
        np.testing.assert_allclose(rvjax.reduce_variance(draws, given_scores).mean, MEANS, atol=1e-4)
    by_variable = rvjax.reduce_variance(dataset(DRAWS), dataset(MEANS - DRAWS)[["beta", "sigma"]].isel(term=[1, 0]))
    np.testing.assert_allclose(by_variable.mean["beta"], MEANS[1:], atol=1e-4)


def test_a_table_with_no_names_is_read_by_position():
    rows = pd.DataFrame(DRAWS.reshape(-1, 3))
    assert rvjax.reduce_variance(rows, MEANS - rows).names == ("theta[0]", "theta[1]", "theta[2]")
    assert as_grid(MODEL, rows.set_axis(list("abc"), axis=1))[1] == (200, 3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rvjax.reduce_variance(dataset(DRAWS), DRAWS), "an entry for each of"),
        (lambda: rvjax.reduce_variance(dataset(DRAWS), dataset(DRAWS)[["beta"]]), r"only one has \['sigma'\]"),
        (lambda: rvjax.reduce_variance(table(DRAWS)[1:], table(DRAWS)[1:]), "from 49 to 50 rows"),
        (lambda: rvjax.reduce_variance(xr.DataTree.from_dict({"prior": dataset(DRAWS)}), DRAWS), "no posterior"),
        (lambda: as_grid(MODEL, dataset(DRAWS).assign_coords(term=[1, 2])), r"but it has \['sigma', 'beta\[1\]'"),
        (lambda: as_grid(MODEL, table(DRAWS).set_axis(["b", "sigma", "c"], axis=1)), "an entry for each of"),
    ],
)
def test_what_cannot_be_matched_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("family", STANDARD)
@given(loc=st.floats(-3, 3), scale=st.floats(0.2, 5), shape=st.floats(0.6, 6))
def test_scipys_distributions_keep_their_density_and_support(family, loc, scale, shape):
    distribution = getattr(stats, family)
    frozen = distribution(*(shape, shape + 1.5)[: distribution.numargs], loc, scale=scale)
    prior, points = as_prior(frozen), frozen.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(log_prob(prior, points), frozen.logpdf(points).sum(), rtol=2e-3, atol=2e-3)
    np.testing.assert_array_equal(prior.box(), frozen.support())
    if np.isfinite(low := frozen.support()[0]):
        assert log_prob(prior, np.full(3, low - 1)) == -np.inf


log_prob = jax.jit(lambda prior, theta: prior.log_prob(theta))


def test_a_scipy_prior_gives_the_conjugate_posterior():
    result = rvjax.estimate(key(0), rvjax.models.Exponential(4.0, prior=[stats.gamma(a=3, scale=0.5)]))
    assert_agrees(result, 4 / 6)
    joint = stats.multivariate_normal([1, 2], [[2, 1], [1, 3]])
    np.testing.assert_allclose(as_prior(joint).log_prob(np.zeros(2)), joint.logpdf([0, 0]), rtol=1e-5)


@pytest.mark.parametrize(
    ("prior", "error"),
    [
        (stats.poisson(3), TypeError),
        (stats.norm, TypeError),
        (stats.gumbel_r(), TypeError),
        (stats.norm(0, -1), ValueError),
    ],
)
def test_other_scipy_objects_are_refused(prior, error):
    with pytest.raises(error, match="SciPy prior must be frozen|invalid arguments"):
        as_prior(prior)
