"""The evidence to a requested error, Savage-Dickey ratios, and the table that compares models."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interrupts import interrupt_in
from scipy import integrate, special, stats
from truth import SIGMAS, key

import rvjax
from benchmarks import exact, problems
from benchmarks.answers import ANSWERS
from rvjax import Evidence, models, priors, summaries
from rvjax._inference.evidence import data_digests
from rvjax._inference.paths import Paths

WAITS = np.array([0.4, 1.1, 0.7, 2.0])
MODEL = models.Exponential(WAITS, prior=priors.Gamma(shape=2, scale=1))
EXACT = special.gammaln(6) - 6 * np.log(1 + WAITS.sum())
BY_PATH = {"reference": ([0.3], 4 * np.log(0.3) - 0.3 * WAITS.sum()), "target_error": 0.01}


@pytest.fixture(scope="module")
def result():
    return rvjax.estimate(key(0), MODEL)


@pytest.mark.parametrize("options", [{"target_error": 0.002}, BY_PATH], ids=["exact", "by a path"])
def test_it_runs_until_the_error_that_was_asked_for(result, options):
    evidence = rvjax.log_evidence(key(1), MODEL, draws=result, **options)
    assert options["target_error"] / 3 < evidence.error <= options["target_error"] and evidence.warnings == ()
    assert abs(evidence.value - EXACT) < SIGMAS * evidence.error


def test_a_result_spares_the_run(result, monkeypatch):
    monkeypatch.setattr("rvjax._inference.evidence.start_run", None)
    evidence = rvjax.log_evidence(key(1), MODEL, draws=result)
    assert abs(evidence.value - EXACT) < SIGMAS * evidence.error


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["integrating", "weighing"])
def test_an_interrupted_evidence_is_honest_and_resumes(stage, result, tmp_path, monkeypatch):
    whole = rvjax.log_evidence(key(1), MODEL, draws=result, **BY_PATH)
    interrupt_in(stage, monkeypatch)
    partial = rvjax.log_evidence(key(1), MODEL, draws=result, checkpoint=tmp_path / "run", **BY_PATH)
    assert "interrupted" in partial.warnings[-1] and partial.error > whole.error
    assert abs(partial.value - EXACT) < SIGMAS * partial.error
    assert rvjax.log_evidence(key(1), MODEL, draws=result, checkpoint=tmp_path / "run", **BY_PATH) == whole


@pytest.mark.parametrize("target", [0, -1, np.nan, [0.1, 0.2], "small"])
def test_a_bad_target_is_refused(target):
    with pytest.raises((TypeError, ValueError), match="target_error"):
        rvjax.log_evidence(key(0), MODEL, target_error=target)


@pytest.mark.slow
def test_a_path_through_a_phase_transition_gets_more_nodes():
    spins, end = np.ones((16, 16), int), 0.6
    model = models.Ising(spins, boundary="periodic")
    paths = Paths(
        np.zeros(2, np.uint32), model, np.zeros(1), np.array([[end]]), 4096, rvjax._inference.monitor.Monitor()
    )
    while paths.error() > 0.05 or not paths.is_burnt_in():
        paths.improve(0.05)
    truth = 512 * end - exact.torus_log_z(16, np.array([end]))[0] + 256 * np.log(2)
    assert abs(paths.values()[0] - truth) < SIGMAS * paths.error() and paths._intervals > 16


def test_a_networks_path_starts_from_its_independent_ties():
    origin, value = problems.model("Gamaneg").known_log_likelihood()
    np.testing.assert_allclose(origin, [special.logit(29 / 120), 0], atol=0.01)
    assert value == pytest.approx(29 * origin[0] - 120 * np.logaddexp(0, origin[0]), abs=1e-3)


@pytest.mark.slow
def test_savage_dickey_matches_the_two_evidences_of_a_network():
    model = problems.model("Gamaneg")
    factor = summaries.savage_dickey(rvjax.estimate(key(0), model), model, "kstar2")
    smaller = integrate.quad(lambda x: np.exp(66 + 29 * x - 120 * np.logaddexp(0, x)) * stats.norm.pdf(x, 0, 5), -4, 2)
    truth = ANSWERS["Gamaneg"].log_evidence - np.log(smaller[0]) + 66
    assert abs(factor.value - truth) < SIGMAS * factor.error < 0.1


def test_savage_dickey_in_closed_form_and_far_in_a_tail(result):
    name, posterior = MODEL.parameter_names[0], stats.gamma(6, scale=1 / (1 + WAITS.sum()))
    near, far = (summaries.savage_dickey(result, MODEL, name, value) for value in (1.0, 6.0))
    assert abs(near.value - stats.gamma.logpdf(1, 2) + posterior.logpdf(1)) < SIGMAS * near.error < 0.1
    assert near.warnings == () and "rough guide" in far.warnings[0]
    assert abs(far.value - stats.gamma.logpdf(6, 2) + posterior.logpdf(6)) < 2 * far.error
    for arguments, text in (((MODEL, name), "strictly between"), ((MODEL, "other"), "name must be one of")):
        with pytest.raises(ValueError, match=text):
            summaries.savage_dickey(result, *arguments)
    with pytest.raises(ValueError, match="marginal density"):
        summaries.savage_dickey(result, models.Exponential(WAITS), name, 1.0)


@pytest.mark.parametrize(
    "prior",
    [
        priors.Normal([0, 1], [1, 2]),
        priors.MultivariateNormal([0, 1], [[1, 1.5], [1.5, 4]]),
        [priors.Flat(), stats.norm(1, 2)],
    ],
)
def test_a_priors_marginal(prior):
    assert priors.as_prior(prior).log_marginal(1, 0.3, 2) == pytest.approx(stats.norm.logpdf(0.3, 1, 2), abs=1e-5)


@given(st.lists(st.floats(-3, 3), min_size=2, max_size=5))
def test_the_tables_errors_are_the_spread_of_its_figures(values):
    errors, weights = 0.01 * np.arange(1, len(values) + 1), np.arange(1.0, len(values) + 1)
    table = rvjax.compare(dict(enumerate(map(Evidence, values, errors))), prior=dict(enumerate(weights)))
    order = list(map(int, table.names))
    noisy = np.random.default_rng(0).normal(values, errors, (4000, len(values)))[:, order]
    chances = special.softmax(noisy + np.log(weights[order])[None], axis=1)
    np.testing.assert_allclose(table.probability, chances.mean(0), rtol=0.01)
    np.testing.assert_allclose(table.probability_error, chances.std(0), rtol=SIGMAS / np.sqrt(8000))
    np.testing.assert_allclose(table.factor_error, (noisy - noisy[:, :1]).std(0), rtol=SIGMAS / np.sqrt(8000))
    assert (np.diff(table.probability) <= 0).all() and list(table.to_pandas().index) == list(table.names)


def test_models_of_different_data_are_not_compared(result):
    first = rvjax.log_evidence(key(1), MODEL, draws=result)
    second = rvjax.log_evidence(key(2), models.Exponential(WAITS * 1.1, prior=MODEL.prior), draws=result.draws)
    with pytest.raises(ValueError, match="'a' and 'b' were fitted to different data"):
        rvjax.compare({"a": first, "b": second})
    assert "different data" in rvjax.log_bayes_factor(first, second).warnings[0]
    assert "probability" in str(rvjax.compare({"a": first, "b": second}, check_data=False))
    for evidences, options in (([first, first], {}), ({"a": first}, {}), ({1: first, 2: first}, {"prior": {1: 1}})):
        with pytest.raises((TypeError, ValueError), match="dict|at least two"):
            rvjax.compare(evidences, **options)


def test_the_same_outcomes_are_known_in_any_model():
    spins, ties = np.random.default_rng(0).integers(2, size=(4, 4)), rvjax.datasets.gamaneg()
    assert data_digests(models.Ising(2 * spins - 1)) == data_digests(models.Potts(spins))
    assert data_digests(models.ERGM(ties, "edges")) == data_digests(problems.model("Gamaneg"))
    y, groupings = spins.ravel(), (np.arange(16) % 4, np.arange(16) // 2)
    assert len({data_digests(models.RandomEffectsLogistic(y, np.ones((16, 1)), x)) for x in groupings}) == 1
