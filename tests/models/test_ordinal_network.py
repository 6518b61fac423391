"""The ordinal network and its groups against enumeration in NumPy, and the reading of its tables."""

import jax
import numpy as np
import pandas as pd
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_agrees, assert_mean, assert_same, key

import rvjax
from benchmarks import items
from rvjax import models, priors
from rvjax._core.remarks import data_leaves
from rvjax.models._items.layout import Layout
from rvjax.models._items.panels import Panels

LEVELS = [4, 2, 3]
WORDS = ["never", "seldom", "often", "always"]


def answers_of(people, share=0.0, seed=0):
    return items.with_gaps(items.draw(np.random.default_rng(seed), LEVELS, np.zeros(9), people), share, seed)


def table():
    return pd.DataFrame(items.with_gaps(items.likert(60, 3, 4), 0.1), columns=["sad", "tired", "tense"])


@given(st.sampled_from([0, 0.3]), st.integers(0, 2))
def test_the_enumerated_likelihood_is_exact(share, seed):
    answers, theta = answers_of(60, share, seed), np.random.default_rng(seed).normal(size=9)
    value = jax.jit(models.OrdinalNetwork.log_likelihood)(models.OrdinalNetwork(answers), theta)
    assert value == pytest.approx(items.log_likelihood(answers, LEVELS)(theta[None])[0], rel=1e-5)


def test_simulated_and_exact_scores_of_unequal_groups_with_gaps_are_those_of_each_groups_own_network():
    answers, is_second, theta = answers_of(75, 0.15), np.arange(75) % 4 == 0, np.linspace(-0.5, 0.5, 18)
    means, (owners, scores) = np.nanmean(answers, 0), np.array([[0, 0, 0, 1, 2, 2], [1, 2, 3, 1, 1, 2]])

    def log_likelihood(point):
        steps, couplings = np.split(point[9:], [6])
        matrix = np.zeros((3, 3))
        matrix[np.triu_indices(3, 1)] = couplings
        climbed = np.concatenate([own.cumsum() for own in np.split(steps, [3, 4])])
        change = np.append(climbed - scores * ((matrix + matrix.T) @ means)[owners], couplings)
        halves = ((~is_second, point[:9] - change / 2), (is_second, point[:9] + change / 2))
        return sum(items.log_likelihood(answers[rows], LEVELS)(own[None])[0] for rows, own in halves)

    model = models.OrdinalNetwork(answers, groups=is_second, prior=priors.Flat(), difference_prior=priors.Flat())
    expected = truth.gradient(log_likelihood, theta)
    np.testing.assert_allclose(rvjax.score(key(0), model, theta), expected, rtol=1e-3, atol=1e-3)
    assert_mean(rvjax.score(key(0), model, np.tile(theta, (400, 1)), num_simulations=2), expected)


def test_an_empty_category_is_named_and_the_others_keep_their_distances():
    answers = answers_of(80)
    answers[answers[:, 0] == 1, 0] = 0
    model, theta = models.OrdinalNetwork(answers + 1), np.linspace(-1, 1, 8)
    assert model.parameter_names[:3] == ("threshold[0, 3]", "threshold[0, 4]", "threshold[1, 2]")
    assert "Nobody answered 2 to 0" in model.notes()[0]
    expected = items.log_likelihood(answers, LEVELS)(np.append(-500, theta)[None])[0]
    assert jax.jit(type(model).log_likelihood)(model, theta) == pytest.approx(expected, rel=1e-5)
    assert model.known_log_likelihood()[1] == pytest.approx(-80 * np.log(3 * 2 * 3))


def test_binary_items_give_the_ising_network():
    answers, options = items.likert(50, 4, 2) - 1, {"prior": priors.Normal(0, 2)}
    assert_same(*(data_leaves(kind(answers, **options)) for kind in (models.OrdinalNetwork, models.IsingNetwork)))


def test_every_coding_reads_alike():
    frame = table()
    words = frame.map(lambda code: WORDS[int(code) - 1], na_action="ignore")
    expected = data_leaves(models.OrdinalNetwork(frame))
    for source, levels in (
        (frame - 1, None),
        (frame.to_numpy(), None),
        (frame.to_numpy().tolist(), range(1, 5)),
        (frame.astype("Int8"), None),
        (frame.astype("category"), None),
        (np.ma.masked_invalid(frame), None),
        (dict(frame), None),
        (5 - frame, [4, 3, 2, 1]),
        (words, WORDS),
        (words.fillna("").to_numpy(str), WORDS),
        (words.astype(pd.CategoricalDtype(WORDS, ordered=True)), None),
        (frame.assign(tired=words["tired"]), {"tired": WORDS}),
    ):
        model = models.OrdinalNetwork(source, levels=levels)
        assert_same(data_leaves(model), expected)
        assert model.notes() == ()
    assert models.OrdinalNetwork(words, levels=WORDS).parameter_names[0] == "threshold[sad, seldom]"


def test_a_scale_about_zero_is_read_and_an_alphabetical_order_is_doubted():
    assert models.OrdinalNetwork(items.likert(80, 2, 5) - 3).parameter_names[0] == "threshold[0, -1]"
    words = table().map(lambda code: WORDS[int(code) - 1], na_action="ignore")
    assert "alphabetical" in models.OrdinalNetwork(words.astype(pd.CategoricalDtype(ordered=True))).notes()[0]


@pytest.mark.parametrize("code", [-9, -1, 7, 9, 99, 2.5, np.inf])
@pytest.mark.parametrize("levels", [None, range(1, 5)])
@pytest.mark.parametrize("dtype", [float, pd.CategoricalDtype(ordered=True)])
def test_a_code_for_no_answer_is_never_a_score(code, levels, dtype):
    frame = table()
    frame.loc[3, "tired"] = code
    with pytest.raises(ValueError, match=rf"'tired' holds.*{code}.*NaN"):
        models.OrdinalNetwork(frame.astype(dtype), levels=levels)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"id": range(60)}, {}, "'id' differs for every person"),
        ({"age": 20 + np.arange(60) % 30}, {}, "'age' has 30 different values"),
        ({"year": 2020 + np.arange(60) % 3}, {}, "'year' holds 2020"),
        ({"sex": ["f", "m"] * 30}, {}, "'sex' holds.*levels=.*groups="),
        ({"sad": 2}, {}, "'sad' has no two different"),
        ({"sad": np.nan}, {}, "'sad' has no answers"),
        ({"sad": pd.Categorical(["no", "yes", "Don't know"] * 20, ["no", "yes", "Don't know"], True)}, {}, "t know"),
        ({}, {"levels": 4}, r"range\(1, 6\)"),
        ({}, {"levels": {"glad": WORDS}}, "'glad'"),
        ({}, {"groups": "sex"}, "'sex', but the columns"),
        ({}, {"groups": [0, 1]}, "each of the 60 people"),
        ({}, {"groups": np.arange(60)}, "from 2 to 6"),
        ({"sex": ["f", "m", None] * 20}, {"groups": "sex"}, "20 people have no group"),
        ({"sad": [1, 2, np.nan] * 20}, {"groups": [*"aab"] * 20}, "Nobody in group 'b' answered 'sad'"),
        ({}, {"difference_prior": priors.Normal(0, 1)}, "groups="),
        ({}, {"edge_prior": priors.SpikeAndSlab([1, 2])}, "edge_prior covers 3 couplings"),
        ({}, {"edge_prior": priors.Normal(0, 1), "prior": priors.Normal(0, [1] * 12)}, "prior covers 9 thresholds"),
        ({}, {"edge_prior": priors.SpikeAndSlab(1), "prior": priors.Uniform(-9, 9)}, "no bounds"),
    ],
)
def test_bad_input_is_refused(changes, options, message):
    with pytest.raises(ValueError, match=message):
        models.OrdinalNetwork(table().assign(**changes), **options)


def test_too_many_parameters_are_refused():
    with pytest.raises(ValueError, match="2,048"):
        models.OrdinalNetwork(items.likert(200, 45, 3), groups=np.arange(200) % 2)


@pytest.mark.parametrize("kind", [models.OrdinalNetwork, models.IsingNetwork])
def test_groups_may_be_a_column_a_series_or_a_vector(kind):
    frame = pd.DataFrame(items.likert(40, 3, 2) - 1, [f"p{number}" for number in range(40)], [*"abc"])
    whole = frame.assign(ill=np.arange(40) % 3 // 2)
    expected = kind(whole, groups="ill")
    assert expected.parameter_names[-1] == "coupling[b, c]: 1 vs 0"
    for source, groups in ((frame, whole["ill"][::-1]), (whole, whole["ill"]), (frame, whole["ill"].tolist())):
        assert_same(kind(source, groups=groups), expected)
    reversed_order = whole["ill"].astype(pd.CategoricalDtype([1, 2, 0]))
    assert kind(frame, groups=reversed_order).parameter_names[-1] == "coupling[b, c]: 0 vs 1"


LABELS = st.lists(st.sampled_from(["a", ", ", " vs ", "]", ": ", "threshold[", "1"]), min_size=1, max_size=3).map(
    "".join
)


@given(st.lists(LABELS, min_size=2, max_size=3, unique=True), st.lists(LABELS, min_size=1, max_size=3), st.booleans())
def test_a_layout_is_read_back_from_its_names(names, groups, is_binary):
    labels = None if is_binary else tuple((name, "top") for name in names)
    layout = Layout(tuple(names), ((1,) if is_binary else (1, 2),) * len(names), labels, tuple(groups))
    found = Layout.of_names(layout.names())
    assert (found.items, found.scores, len(found.groups)) == (layout.items, layout.scores, len(groups))


@given(st.integers(2, 6))
def test_any_two_groups_differ_by_one_blocks_variance_about_their_mean(count):
    contrasts = Layout.binary("ab")._replace(groups=("g",) * count).contrasts()
    np.testing.assert_allclose(contrasts.mean(0), np.eye(count)[0], atol=1e-12)
    np.testing.assert_allclose(((contrasts[:, None] - contrasts) ** 2).sum(2), 1 - np.eye(count), atol=1e-12)


@given(st.lists(st.integers(1, 1500), min_size=1, max_size=4))
def test_panels_hold_every_person_once_in_their_group(sizes):
    members = np.random.default_rng(0).permutation(np.repeat(np.arange(len(sizes)), sizes))
    scores = np.column_stack([members, np.arange(len(members)) % 7])
    panels = Panels.of(scores, np.ones(scores.shape, bool), members)
    np.testing.assert_array_equal(panels.unpacked()[0], scores[np.argsort(members, kind="stable")])
    np.testing.assert_array_equal(panels.members(), np.sort(members))


def test_the_default_prior_leaves_room_for_thresholds_at_any_size():
    """The thresholds of a normal fit to the scores stand for the posterior's."""
    for count, levels in ((2, 11), (10, 7), (40, 5), (60, 2)):
        scores = items.likert(2000, count, levels) - 1
        precision, k = np.linalg.inv(np.cov(scores.T)), np.arange(1, levels)
        thresholds = np.outer(precision @ scores.mean(0), k) - np.outer(precision.diagonal(), k**2 / 2)
        sds = models.OrdinalNetwork(scores).prior.scale[: thresholds.size]
        assert np.abs(thresholds.ravel() / sds).max() < 0.5


@pytest.mark.slow
def test_simulation_gives_the_posterior_of_the_boredom_items():
    answer, options = items.reference("boredom fr, 7 items"), {"edge_prior": priors.Normal(0, 0.5)}
    result = rvjax.estimate(
        key(0), models.OrdinalNetwork(items.boredom("fr", 7), prior=priors.Normal(0, 10), **options)
    )
    assert_agrees(result, answer["mean"], answer["se"], ceiling=0.02)
    assert np.sqrt(np.mean((result.sd / answer["sd"] - 1) ** 2)) < 0.05


@pytest.mark.slow
def test_a_skip_pattern_needs_few_more_sweeps_than_complete_answers():
    model = models.IsingNetwork(items.skip_pattern())
    exact, result = (rvjax.estimate(key(0), model, sampler=x) for x in (None, rvjax.samplers.Langevin()))
    assert_agrees(result, exact.mean, exact.mcse, ceiling=0.03)
    assert result.details["num_sweeps"] <= 64
