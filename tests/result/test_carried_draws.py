"""Weights and warnings travel with their draws, by every route."""

import dataclasses
import functools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from jax.random import key

import rvjax
from rvjax._core.messages import Findings, messages
from rvjax._core.provenance import Approximation
from rvjax._core.reports import SamplerReport, as_details
from rvjax._core.status import Status
from rvjax._inference.batches import Batches
from rvjax._inference.driver import _read_draws

MEANS, SD, NAMES = np.array([4 / 3, -1.0]), 0.5, ("a", "b")
MODEL = rvjax.models.Tractable(lambda x: -(((x - MEANS) / SD) ** 2).sum() / 2, np.zeros(2), parameter_names=NAMES)
# An importance sample from a wider normal in another place.
DRAWS = np.random.default_rng(0).normal(0, 1.5, (4, 500, 2))
SCORES = (MEANS - DRAWS) / SD**2
LOG_WEIGHTS = ((DRAWS / 1.5) ** 2 - ((DRAWS - MEANS) / SD) ** 2).sum(-1) / 2
DIVERGED = np.arange(2000).reshape(4, 500) < 7


def table(array, **columns):
    rows = pd.DataFrame(array.reshape(-1, 2), columns=NAMES)
    return rows.assign(chain=np.repeat(range(4), 500), **{name: x.ravel() for name, x in columns.items()})


def tree(**statistics):
    groups = {"posterior": {"a": DRAWS[..., 0], "b": DRAWS[..., 1]}, "sample_stats": statistics}
    return xr.DataTree.from_dict(
        {group: xr.Dataset({name: (("chain", "draw"), x) for name, x in own.items()}) for group, own in groups.items()}
    )


@functools.cache
def weighted():
    return rvjax.reduce_variance(table(DRAWS), table(SCORES), weights=np.exp(LOG_WEIGHTS).ravel())


@functools.cache
def divergent():
    draws = table(DRAWS, divergent__=DIVERGED, **{".log_weight": LOG_WEIGHTS})
    return dataclasses.replace(rvjax.reduce_variance(draws, table(SCORES)), notes=("Odd.",))


def test_estimate_keeps_weights():
    result = rvjax.estimate(key(0), MODEL, draws=weighted())
    np.testing.assert_allclose(result.mean, MEANS, atol=1e-4)
    np.testing.assert_allclose(result.plain_mean, np.average(DRAWS, (0, 1), np.exp(LOG_WEIGHTS)), atol=1e-4)
    assert not result.warnings


@pytest.mark.parametrize(
    "route",
    [
        lambda first: rvjax.estimate(key(0), MODEL, draws=first),
        lambda first: rvjax.estimate(key(0), MODEL, draws=rvjax.estimate(key(0), MODEL, draws=first)),
        lambda first: rvjax.reduce_variance(first, first.scores),
        lambda first: rvjax.reduce_variance(first, first.scores, bounds=(-np.inf, np.inf)),
    ],
)
def test_weights_warnings_and_plain_means_carry_over(route):
    result = route(divergent())
    assert len(result.warnings) == 2 and result.warnings[0] == "Odd."
    assert "7 in 4 chain(s) of 500 draws. Plain means" in result.warnings[1] and "adapt_delta" in result.warnings[1]
    np.testing.assert_allclose(result.mean, np.average(DRAWS, (0, 1), np.exp(LOG_WEIGHTS)), atol=1e-4)


@pytest.mark.slow
def test_an_export_keeps_weights_and_warnings():
    data = divergent().to_arviz()
    result = rvjax.estimate(key(0), MODEL, draws=data)
    np.testing.assert_allclose(result.plain_mean, divergent().plain_mean, atol=1e-4)
    assert [text.partition("warned: ")[2] for text in result.warnings] == list(divergent().warnings)
    alone = xr.Dataset(data["posterior"].data_vars, attrs=data["posterior"].attrs)
    with pytest.raises(ValueError, match="has weights, in the group sample_stats"):
        _read_draws(MODEL, alone)


@pytest.mark.parametrize(
    "draws",
    [
        table(DRAWS, divergent__=DIVERGED * 1.0),
        table(DRAWS, diverging=DIVERGED),
        tree(diverging=DIVERGED),
        tree(diverging=DIVERGED)["posterior"],
        tree()["posterior"].to_dataset().assign(divergent__=(("chain", "draw"), DIVERGED * 1.0)),
    ],
)
def test_recorded_divergences_are_read(draws):
    scores = table(SCORES) if hasattr(draws, "columns") else {"a": SCORES[..., 0], "b": SCORES[..., 1]}
    result = rvjax.reduce_variance(draws, scores, weights=np.exp(LOG_WEIGHTS))
    assert result.details["num_divergent"] == 7 and result.status == result.details["fell_back"] == Status.DIVERGENT
    assert _read_draws(MODEL, draws).chains.status == Status.DIVERGENT


def test_a_run_without_divergences_keeps_its_controls():
    draws = table(DRAWS, divergent__=0 * DIVERGED, int_time__=DIVERGED, new_in_stan__=DIVERGED)
    result = rvjax.reduce_variance(draws, table(SCORES), weights=np.exp(LOG_WEIGHTS))
    assert result.details["num_divergent"] == 0 and result.names == NAMES and not result.warnings
    np.testing.assert_allclose(result.mean, MEANS, atol=1e-4)


def test_pymcs_names_are_not_taken_for_stans():
    draws, scores = (table(x).rename(columns={"b": "b_log__"}) for x in (DRAWS, SCORES))
    assert rvjax.reduce_variance(draws, scores, weights=np.exp(LOG_WEIGHTS)).names == ("a", "b_log__")


def test_fresh_scores_clear_only_the_trouble_with_the_old_ones():
    wrong = rvjax.reduce_variance(weighted(), -SCORES)
    assert wrong.status == Status.SCORE_MISMATCH and not rvjax.estimate(key(0), MODEL, draws=wrong).warnings
    flag = np.int32(Status.SIMULATION_BIAS)
    for cause, is_kept in (("score_is_short", False), ("sampler_is_short", True)):
        details = weighted().details | {"fell_back": flag, cause: True}
        short = dataclasses.replace(weighted(), status=flag, details=details)
        assert _read_draws(MODEL, short).chains.status == flag * is_kept


def test_a_results_parameters_are_matched_by_name():
    turned = dataclasses.replace(weighted(), draws=DRAWS[..., ::-1], parameter_names=NAMES[::-1])
    np.testing.assert_allclose(_read_draws(MODEL, turned).chains.draws, DRAWS, rtol=1e-6)
    # An adapter's draws are unconstrained, and its values are the variables themselves.
    adapted = dataclasses.replace(weighted(), draws=np.exp(DRAWS), is_unconstrained=True)
    np.testing.assert_allclose(_read_draws(MODEL, adapted).chains.draws, DRAWS, rtol=1e-6)
    with pytest.raises(ValueError, match="a batch of results"):
        _read_draws(MODEL, jax.tree.map(lambda leaf: np.stack([leaf, leaf]), weighted()))


def test_summaries_use_the_weights_and_keep_the_warnings():
    spread = rvjax.summaries.sd(weighted())
    np.testing.assert_allclose(spread.mean, SD, atol=1e-3)
    assert rvjax.summaries.sd(divergent()).warnings == divergent().warnings


def test_a_warning_cites_the_batch_that_raised_it():
    batches = Batches(key(0), MODEL, None, (), None)
    for status, rate in ((0, 0.19), (Status.COLLAPSED_PARTICLES, 0.31), (0, 0.12), (0, 0.15)):
        report = SamplerReport(collapse_rate=rate, weight_variance=3.5, num_divergent=2)
        batches.add(rvjax.Chains(DRAWS, SCORES, None, status, MODEL.parameter_names, as_details(report)))
    assert "at 31% of draws" in messages(batches.sampler_status, Findings(batches.details))[0]
    assert batches.details["num_divergent"] == 8


@pytest.mark.parametrize(
    ("context", "is_summary", "is_unconstrained"),
    [((), False, False), (("pymc", "summary"), True, True), (("numpyro", "model"), False, False)],
)
def test_a_released_pickle_gives_the_facts_that_it_kept_as_words(context, is_summary, is_unconstrained):
    old = dataclasses.replace(weighted(), context=context)
    del vars(old)["is_summary"], vars(old)["is_unconstrained"]
    opened = pickle.loads(pickle.dumps(old))
    assert (opened.is_summary, opened.is_unconstrained) == (is_summary, is_unconstrained)
    assert ("97.5%" in repr(opened)) != is_summary


def test_an_heir_keeps_the_space_of_its_draws_but_is_no_summary():
    source = dataclasses.replace(weighted(), is_summary=True, is_unconstrained=True)
    heir = rvjax.reduce_variance(source, source.scores)
    assert heir.is_unconstrained and not heir.is_summary


def test_approximate_draws_get_their_corrected_sd_and_allowance_under_jit_too():
    draws = (MEANS + 1.05 * SD * DRAWS / 1.5).astype(np.float32)  # too wide by a twentieth
    scores = (MEANS.astype(np.float32) - draws) / np.float32(SD**2)
    chains = rvjax.Chains(draws, scores, np.ones(4), np.int32(0), NAMES, approximation=Approximation(np.float32(0.01)))

    def reduce(chains):
        return rvjax.reduce_variance(chains, chains.scores)

    for result in (reduce(chains), jax.jit(reduce)(chains)):
        assert result.status == 0
        np.testing.assert_allclose(result.sd, SD, rtol=2e-3)
        np.testing.assert_allclose(result.mcse, 0.01 * SD, rtol=1e-2)
