"""Selection against the evidence of every structure, and what is done with its draws."""

import dataclasses
import functools

import jax
import numpy as np
import pandas as pd
import pytest
from interrupts import interrupt_in
from scipy import stats
from truth import SIGMAS, assert_agrees, assert_mean, assert_same, key

import rvjax
from benchmarks import items
from rvjax import models, networks, plots, priors, samplers, summaries
from rvjax._result.spikes import within_slabs
from rvjax.models._spikes import Spikes
from rvjax.samplers._selection.quadratic import Quadratic

ACCURACY = 0.01  # of the truth, in sds: its importance sampler has over 10,000 effective points
ROUTES = [None, pytest.param(samplers.Langevin(), marks=pytest.mark.slow)]
rare_categories, three_groups = map(functools.cache, (items.rare_categories, items.three_groups))


@functools.cache
def fitted(sampler=None):
    return rvjax.estimate(key(0), rare_categories()[0], sampler=sampler)


def assert_includes(table, expected):
    tolerance = SIGMAS * np.hypot(table["inclusion_mcse"], ACCURACY * np.sqrt(expected * (1 - expected)))
    assert (table["inclusion_mcse"] < 0.015).all() and (np.abs(table["inclusion"] - expected) < tolerance).all(), table


def test_moves_keep_a_normal_likelihood_with_spikes_in_place():
    """Parameter 0 is free, and 1 and 2 are one set. The slab is N(0, 1), and is part of the precision."""
    precision, centre = np.array([[4, 1.5, 1], [1.5, 5, -2], [1, -2, 6]]), np.array([0.3, 0.6, 0.5])
    spikes = (Spikes.of(priors.SpikeAndSlab(1.0, 0.3), np.array([[1], [2]])),)
    at_zero = stats.multivariate_normal(centre[1:], np.linalg.inv(precision)[1:, 1:]).pdf([0, 0])
    chance = 1 / (1 + 0.7 / 0.3 * at_zero * 2 * np.pi)
    quadratic = Quadratic.of(precision, spikes)

    def move(now, number):
        slopes = (np.float32(centre)[None] - now) @ np.float32(precision)
        return quadratic.move(jax.numpy.full(2, number, np.uint32), spikes, now, slopes), None

    draws = np.asarray(jax.jit(lambda: jax.lax.scan(move, jax.numpy.ones((20_000, 3)), np.arange(3))[0])())
    assert_mean(draws[:, 1:] != 0, chance)
    assert_mean(draws, chance * centre + (1 - chance) * np.array([precision[0] @ centre / precision[0, 0], 0, 0]))


@pytest.mark.parametrize("sampler", ROUTES)
def test_selection_gives_the_average_over_structures(sampler):
    (inclusion, mean, sd), result = rare_categories()[1], fitted(sampler)
    assert_agrees(result, mean, ACCURACY * sd, ceiling=0.025)
    assert ("Langevin" if sampler else "Selection (chosen)") in result.explain()
    table = summaries.couplings(result).to_pandas()
    assert_includes(table, inclusion)
    np.testing.assert_allclose(table["bayes_factor"], table["inclusion"] / (1 - table["inclusion"]))


@pytest.mark.parametrize("rate", [0.2, priors.Beta(1, 3)])
def test_the_prior_rate_of_inclusion_counts(rate):
    model, (inclusion, _, _) = items.rare_categories(rate)
    table = summaries.couplings(rvjax.estimate(key(1), model)).to_pandas()
    assert_includes(table, inclusion)
    odds = table["inclusion"] / (1 - table["inclusion"])
    np.testing.assert_allclose(table["bayes_factor"], odds * (4 if rate == 0.2 else 3), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ROUTES)
def test_differences_among_three_groups_are_selected(sampler):
    model, (inclusion, mean, sd) = three_groups()
    result = rvjax.estimate(key(0), model, sampler=sampler)
    assert_agrees(result, mean, ACCURACY * sd, ceiling=0.03)
    found = summaries.differences(result, ["c", "a"])
    assert_includes(pd.concat([found.thresholds, found.to_pandas()]), inclusion)
    expected = mean[7] / 2 + mean[11] * 0.75**0.5
    assert abs(found.mean.iloc[0, 1] - expected) < SIGMAS * np.hypot(found.mcse, ACCURACY * found.sd).iloc[0, 1]
    with pytest.raises(ValueError, match="between must name two"):
        summaries.differences(result)


@pytest.mark.slow
def test_each_groups_network_under_wide_differences_is_its_own_fit():
    answers, is_second, wide = items.likert(500, 2, 3), np.arange(500) < 200, priors.Normal(0, 100)
    answers[is_second, 0] = 4 - answers[is_second, 0]
    result = rvjax.estimate(key(0), models.OrdinalNetwork(answers, groups=is_second, prior=wide, difference_prior=wide))
    _, mean, sd = items.average_models(items.log_likelihood(answers[is_second] - 1, [3, 3]), np.full(5, 100), [])
    found = summaries.couplings(result, group=True)
    table = pd.concat([found.thresholds, found.to_pandas()])
    assert (np.abs(table["mean"] - mean) < SIGMAS * np.hypot(table["mcse"], ACCURACY * sd)).all()
    other, gap = summaries.couplings(result, group=False), summaries.differences(result)
    assert abs(gap.mean - found.mean + other.mean).iloc[0, 1] < SIGMAS * (gap.mcse + found.mcse + other.mcse).iloc[0, 1]
    assert found.inclusion is None and gap.thresholds["category"].tolist() == ["2", "3"] * 2


def test_controls_of_every_degree_have_mean_zero_across_a_spike():
    from rvjax._controls.base import Problem
    from rvjax._controls.basis import monomial_basis

    generator = np.random.default_rng(0)
    edge = (generator.random(100_000) < 0.4) * generator.normal(1, 1, 100_000)
    other = generator.normal(edge, 1)
    draws, scores = np.column_stack([edge, other]), np.column_stack([1 - edge + other - edge, edge - other])
    problem = within_slabs(
        Problem(*map(np.float32, (draws, scores, draws, np.ones(len(draws))))), np.array([True, False])
    )
    assert_mean(np.asarray(monomial_basis(2, 3, None).design(problem, np.ones(2, np.float32)))[1:].T, 0)


@pytest.mark.slow
def test_other_summaries_heed_the_spike_or_refuse():
    result, (inclusion, mean, sd) = fitted(), rare_categories()[1]
    below, at = np.asarray((steps := summaries.cdf(result, [-1e-9, 0.0])).mean)[:, 6:]
    assert (np.abs(at - below - (1 - inclusion)) < SIGMAS * np.hypot(np.asarray(steps.mcse)[:, 6:].sum(0), 0.005)).all()
    assert_agrees(summaries.sd(result), sd, 2 * ACCURACY * sd, ceiling=0.03)
    assert summaries.quantiles(result, [0.5]).mean[0, 6 + inclusion.argmin()] == 0
    again = rvjax.estimate(key(1), rare_categories()[0], draws=result, control=rvjax.Polynomial(2))
    assert_agrees(again, mean, ACCURACY * sd, ceiling=0.025)
    for refused in (lambda: summaries.density(result, [0.0]), lambda: summaries.sensitivity(result)):
        with pytest.raises(ValueError, match="SpikeAndSlab"):
            refused()


def test_whatever_would_ignore_the_spike_refuses():
    model = rare_categories()[0]
    for function in (rvjax.tune, rvjax.log_evidence, rvjax.likelihood, rvjax.surrogate, samplers.Langevin().kernel):
        with pytest.raises(TypeError, match="SpikeAndSlab"):
            function(key(0), model)
    for refused in (
        lambda: rvjax.score(key(0), model, np.zeros(9)),
        lambda: rvjax.estimate_each(key(0), [model]),
        lambda: rvjax.estimate(key(0), model, sampler=samplers.Hamiltonian()),
        lambda: rvjax.estimate(key(0), model, control=rvjax.Kernel()),
        lambda: rvjax.estimate(key(0), models.Exponential(4.0), sampler=samplers.Selection()),
        lambda: models.Exponential(4.0, prior=priors.SpikeAndSlab(1)),
    ):
        with pytest.raises((TypeError, ValueError), match="SpikeAndSlab"):
            refused()
    for rate in (0, 1, 1.5, [0.5, 0.5], (1, 1), priors.Beta([1, 2], 1), stats.beta(1, 1, scale=2)):
        with pytest.raises(ValueError, match=r"Beta\(1, 1\)"):
            priors.SpikeAndSlab(1, rate)
    assert priors.SpikeAndSlab(1, stats.beta(2, 3)).inclusion.b == 3
    assert priors.Beta(2, 3).log_prob(np.array([0.3])) == pytest.approx(stats.beta(2, 3).logpdf(0.3), rel=1e-5)


def test_a_bayes_factor_beyond_the_run_is_a_bound():
    draws = np.array(fitted().draws)
    draws[..., 6], draws[..., 7] = np.random.default_rng(0).normal(size=draws.shape[:2]), 0
    table = summaries.couplings(dataclasses.replace(fitted(), draws=draws)).to_pandas()
    assert table["is_bound"].tolist() == [True, True, False] and table["bayes_factor_mcse"][:2].isna().all()
    assert 100 < table["bayes_factor"][0] == pytest.approx(1 / table["bayes_factor"][1])
    assert table["bayes_factor"][0] < draws[..., 0].size / 3 and (table["inclusion_mcse"] > 0).all()


@pytest.mark.parametrize("sampler", ROUTES)
def test_a_run_is_saved_and_resumed_whole(sampler, tmp_path, monkeypatch):
    run = functools.partial(rvjax.estimate, key(0), sampler=sampler, checkpoint=tmp_path / "run")
    interrupt_in("sampling", monkeypatch)
    assert "interrupted" in run(rare_categories()[0]).warnings[-1]
    with pytest.raises(ValueError, match="selection"):
        run(items.rare_categories(0.3, 400)[0])
    assert_same(run(rare_categories()[0]), fitted(sampler))
    rvjax.save(tmp_path / "result", fitted(sampler))
    tables = (summaries.couplings(x).to_pandas() for x in (rvjax.load(tmp_path / "result"), fitted(sampler)))
    pd.testing.assert_frame_equal(*tables)


def test_centrality_adds_up_the_couplings():
    table, (_, mean, _) = summaries.centrality(fitted()).set_index(["measure", "item"]), rare_categories()[1]
    influence, strength = table.loc["expected influence"], table.loc["strength"]
    expected = [mean[6] + mean[7], mean[6] + mean[8], mean[7] + mean[8]]
    assert (
        np.abs(influence["mean"] - expected) < SIGMAS * np.hypot(influence["mcse"], ACCURACY * influence["sd"])
    ).all()
    sizes = np.abs(np.asarray(fitted().draws)[..., 7:]).sum(2)
    assert strength.loc["2", "high"] == pytest.approx(np.quantile(sizes, 0.975), rel=0.01)
    assert [label.get_text() for label in plots.centrality(fitted()).axes[0].get_yticklabels()] == list(
        strength.sort_values("mean").index
    )


def test_the_plot_tells_evidence_for_from_evidence_against():
    found = summaries.couplings(fitted())
    factors = pd.DataFrame([[np.nan, 50, 0.05], [50, np.nan, 0.04], [0.05, 0.04, np.nan]])
    for bar, counts in ((10, [1, 0, 2]), (22, [1, 1, 1])):
        figure = plots.couplings(dataclasses.replace(found, bayes_factor=factors), min_bayes_factor=bar)
        assert [len(axes.collections[0].get_segments()) for axes in figure.axes] == counts


@pytest.mark.slow
def test_noise_shows_next_to_no_edges():
    coins = np.random.default_rng(0).random((300, 12)) < 0.3
    result = rvjax.estimate(key(0), models.IsingNetwork(coins))
    drawn, table = (
        len(plots.couplings(result).axes[0].collections[0].get_segments()),
        summaries.couplings(result).to_pandas(),
    )
    assert drawn == (np.abs(table["probability_positive"] - 0.5) >= 0.475).sum() <= stats.binom.ppf(0.99, 66, 0.05)
    assert "Without selection" in summaries.centrality(result).attrs["warnings"][0]
    selected = rvjax.estimate(key(0), models.IsingNetwork(coins, edge_prior=priors.SpikeAndSlab(1, priors.Beta(1, 1))))
    factors = summaries.couplings(selected).to_pandas()["bayes_factor"]
    assert selected.warnings == () and (factors > 10).sum() == 0 and (factors < 0.1).sum() > 50


@pytest.mark.slow
def test_the_check_of_the_answers_has_the_models_own_moments_and_finds_misfit():
    levels, theta = [3, 2, 3], np.array([0.2, -0.8, -0.3, 0.1, -1.0, 0.5, 0.3, 0.0])
    rows, table = items.patterns(levels)
    weights = np.exp(table @ theta) / np.exp(table @ theta).sum()
    answers = items.draw(np.random.default_rng(0), levels, theta, 2000) * 1.0
    shares = np.bincount(answers[:, 2].astype(int)) / 2000
    answers[answers[:, 0] == 2, 2] = np.nan  # so that the answers which remain are not typical
    fit = networks.goodness_of_fit(key(0), models.OrdinalNetwork(answers), theta)
    one = 0.5 / 2000**0.5  # the most that a share's sd can be in one data set
    np.testing.assert_allclose(
        fit.sum_scores["simulated"], np.bincount(rows.sum(1), weights), atol=SIGMAS * one / 200**0.5
    )
    covariance = np.cov(rows.T, aweights=weights, bias=True)
    expected = (covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)))[np.triu_indices(3, 1)]
    np.testing.assert_allclose(fit.correlations["simulated"], expected, atol=SIGMAS * 2 * one / 200**0.5)
    np.testing.assert_allclose(fit.margins["observed"][-3:], shares, atol=SIGMAS * one / 2)
    wrong = networks.goodness_of_fit(key(0), models.OrdinalNetwork(answers), theta * (np.arange(8) != 5))
    assert wrong.correlations["p_value"][0] == 0 and "correlations: 0 of" not in repr(wrong)
    assert len(plots.goodness_of_fit(fit).axes) == 3
