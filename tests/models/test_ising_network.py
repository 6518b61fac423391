"""The Ising network against enumeration, in NumPy, of every way to answer."""

import jax
import numpy as np
import pandas as pd
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_agrees, assert_mean, key

import rvjax
from benchmarks import ising_network
from benchmarks.items import log_likelihood
from rvjax import models, priors
from rvjax.samplers import Hamiltonian, Langevin

PRIOR = priors.Normal(0, 2)


def with_gaps(people, items, share=0.15, seed=0):
    answers = ising_network.made_up(people, items)
    return np.where(np.random.default_rng(seed).random(answers.shape) < share, np.nan, answers)


@given(st.sampled_from([2, 5]), st.sampled_from([0, 0.4]), st.integers(0, 3))
def test_the_enumerated_likelihood_is_exact(items, share, seed):
    answers = with_gaps(40, items, share, seed)
    theta = np.random.default_rng(seed).normal(size=items * (items + 1) // 2)
    value = jax.jit(models.IsingNetwork.log_likelihood)(models.IsingNetwork(answers), theta)
    assert value == pytest.approx(log_likelihood(answers, [2] * items)(theta[None])[0], rel=1e-5)


def test_simulated_scores_integrate_out_the_gaps():
    answers, theta = with_gaps(45, 4), np.linspace(-1, 1, 10)
    model = models.IsingNetwork(answers, prior=priors.Flat())
    expected = truth.gradient(lambda point: log_likelihood(answers, [2] * 4)(point[None])[0], theta)
    assert_mean(rvjax.score(key(0), model, np.tile(theta, (400, 1)), num_simulations=2), expected)


@pytest.fixture(scope="module")
def fitted():
    frame = pd.DataFrame(with_gaps(150, 5), columns=["sad", "$x$", "<b>", "tired", 7])
    return frame, rvjax.estimate(key(0), models.IsingNetwork(frame, prior=PRIOR))


def test_enumeration_gives_the_posterior(fitted):
    frame, result = fitted
    answer = ising_network.importance_sample(frame.to_numpy())
    assert_agrees(result, answer.mean, answer.accuracy, ceiling=0.025)
    assert "Hamiltonian (chosen)" in result.explain()
    assert result.names[4:7] == ("threshold[7]", "coupling[sad, $x$]", "coupling[sad, <b>]")


@pytest.mark.slow
def test_simulation_gives_the_posterior_of_an_ising_network():
    answers = with_gaps(150, 5)
    answer, model = ising_network.importance_sample(answers), models.IsingNetwork(answers, prior=PRIOR)
    result = rvjax.estimate(key(0), model, sampler=Langevin())
    assert_agrees(result, answer.mean, answer.accuracy, ceiling=0.025)
    np.testing.assert_allclose(result.sd, answer.sd, rtol=0.05)
    evidence = rvjax.log_evidence(key(1), model, draws=result)
    assert abs(evidence.value - answer.log_evidence) < truth.SIGMAS * np.hypot(evidence.error, 0.01)


def test_the_couplings_are_labelled_and_drawn(fitted):
    _, result = fitted
    couplings, place = rvjax.summaries.couplings(result), result.names.index("coupling[$x$, tired]")
    assert couplings.mean.loc["tired", "$x$"] == couplings.mean.loc["$x$", "tired"] == result.mean[place]
    share = (np.asarray(result.draws)[..., place] > 0).mean(1)
    error = couplings.probability_positive.loc["tired", "$x$"] - share.mean()
    assert abs(error) < truth.SIGMAS * share.std() / len(share) ** 0.5
    axes = rvjax.plots.couplings(couplings, min_probability=0.9).axes[0]
    assert [text.get_text() for text in axes.texts] == ["sad", "$x$", "<b>", "tired", "7"]
    assert not any(text.get_parse_math() for text in axes.texts)
    is_clear = np.abs(couplings.probability_positive.to_numpy() - 0.5) >= 0.4
    assert len(axes.collections[0].get_segments()) == is_clear.sum() // 2 > 0


def test_every_coding_reads_alike():
    answers = with_gaps(30, 3)
    frame = pd.DataFrame(answers)
    first, *rest = (
        jax.tree.leaves(models.IsingNetwork(source))
        for source in (
            answers,
            2 * answers - 1,
            answers.tolist(),
            frame.astype("boolean"),
            frame.astype("Int8"),
            frame.astype(object).where(frame.notna(), None),
            np.ma.masked_invalid(answers),
            np.vstack([answers, np.full(3, np.nan)]),
        )
    )
    for other in rest:
        jax.tree.map(np.testing.assert_array_equal, first, other)


def test_enumeration_is_chosen_where_it_is_cheaper():
    def is_enumerated(answers):
        return models.IsingNetwork(answers).describe().is_tractable

    assert is_enumerated(with_gaps(300, 12, 0.05)) and is_enumerated(with_gaps(20_000, 17, 0))
    assert not is_enumerated(with_gaps(300, 17, 0)) and not is_enumerated(with_gaps(300, 14, 0.7))


def test_the_prior_decides_at_a_constant_item_or_an_empty_cell():
    frame = pd.DataFrame(ising_network.made_up(200, 3), columns=[*"abc"])
    assert models.IsingNetwork(frame).notes() == ()
    constant, empty = models.IsingNetwork(frame.assign(d=True, e=frame.a & frame.b)).notes()
    assert "'d'" in constant and "'a' with 'e', 'b' with 'e'," in empty and "'d'" not in empty
    assert "prior decides" in constant and "prior decides" in empty


def test_the_recoding_that_likert_data_are_shown_works():
    responses = pd.DataFrame(np.random.default_rng(0).integers(1, 6, (50, 3)) * 1.0)
    responses.iloc[0, 0] = np.nan
    with pytest.raises(ValueError, match=r"holds 1, 2, 3, 4, 5.*responses\.ge\(3\)\.astype\(float\)\.mask\(") as caught:
        models.IsingNetwork(responses)
    assert "responses.isna()" in str(caught.value)
    model = models.IsingNetwork(responses.ge(3).astype(float).mask(responses.isna()))
    assert model.observed_statistics[0] == (responses[0] >= 3).sum() and model.given_data() is not None


@pytest.mark.parametrize(
    ("responses", "message"),
    [
        (np.ones(5), "row for each person"),
        (np.ones((5, 300)), "60 items.*Transpose"),
        (np.broadcast_to(True, (10**7, 20)), "limits"),
        ([[1, -1], [0, 1]], "neither 0/1 nor"),
        ([[1, 0], [0, np.inf]], "inf"),
        ([[1, np.nan], [0, np.nan]], "no answers"),
        (pd.DataFrame({"a": ["yes", "no"], "b": [0, 1]}), "'a' holds.*map"),
        (pd.DataFrame({"id": range(20), "b": [0, 1] * 10}), "'id' differs for every person"),
        (pd.DataFrame([[0, 1], [1, 0]], columns=["a", "a"]), "twice"),
    ],
)
def test_bad_input_is_refused(responses, message):
    with pytest.raises(ValueError, match=message):
        models.IsingNetwork(responses)


@pytest.mark.slow
def test_hamiltonian_steps_respect_bounds():
    shapes = np.linspace(1.5, 6, 8)
    model = models.Tractable(lambda x: ((shapes - 1) * jax.numpy.log(x) - x).sum(), np.ones(8), bounds=(0, np.inf))
    chains = jax.device_get(rvjax.sample(key(0), model, sampler=Hamiltonian(), num_chains=32))
    assert_mean(chains.draws.mean(1), shapes)
    assert_mean(((chains.draws - shapes) ** 2).mean(1), shapes)
    np.testing.assert_allclose(chains.scores, (shapes - 1) / chains.draws - 1, rtol=1e-4, atol=1e-5)
