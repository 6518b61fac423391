"""What commit 1fa00a9 stored opens whole, and its runs resume. Rounding differs between processors, so only what was
stored is compared."""

import json
import pickle
import shutil

import jax
import numpy as np
import pytest
from stored_calls import CALLS, SAMPLES, SIZES, TUNED, build, sample
from truth import DATA, assert_same

import rvjax
from rvjax._core.status import Status
from rvjax._inference.resume import _defaults, input_digests, recall

FINISHED = [name for name, call in CALLS.items() if call.stage == "sampling"]


def is_costly(name):
    """To build and probe."""
    return CALLS[name].family in ("ERGM", "SDE", "SIR", "StateSpace", "HiddenMarkov", "RandomEffectsLogistic")


def unpickled(name):
    return pickle.loads((SAMPLES / f"{name}.pkl").read_bytes())


@pytest.mark.parametrize("name", FINISHED)
def test_a_saved_result_opens_whole(name, tmp_path):
    result = rvjax.load(path := SAMPLES / f"{name}.estimate.npz")
    rvjax.save(tmp_path / "again", result)
    assert_same(rvjax.load(tmp_path / "again"), result)
    held = {np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(result)}
    with np.load(path) as stored:
        assert {stored[part].tobytes() for part in stored if part != "header"} <= held
    assert all(row in str(result) for row in result.names) and "Sampler" in result.explain()
    assert (result.approximation is not None) == ("Langevin" in result.explain())


@pytest.mark.parametrize("kind", ["estimate", "chains"])
def test_a_pickled_result_opens_as_its_file_does(kind):
    result, saved = unpickled(f"langevin.{kind}"), rvjax.load(SAMPLES / f"langevin.{kind}.npz")
    assert_same(result, saved)
    assert result.approximation.lag_bias == result.details["lag_bias"] and result.details["is_persistent"]


def test_a_langevin_result_of_format_3_keeps_its_approximation():
    result = rvjax.load(DATA / "estimate_v3_langevin.npz")
    assert result.approximation.lag_bias == result.details["lag_bias"] > 0


@pytest.mark.parametrize("name", FINISHED)
def test_a_models_inputs_keep_the_digests_of_format_3(name):
    """Otherwise its users' checkpoints are refused."""
    found = {part: text[:12] for part, text in input_digests(unpickled(f"{name}.model")).items()}
    assert found == json.loads((DATA / "inputs_v3.json").read_text())[name]


@pytest.mark.parametrize("name", TUNED)
def test_a_model_that_was_pickled_with_its_filter_keeps_it(name):
    tuned = unpickled(f"{name}.tuned")
    assert "Laplace-guided" in tuned.choices_in_words()[0]
    assert input_digests(tuned.untuned()) == input_digests(unpickled(f"{name}.model"))
    assert jax.eval_shape(tuned.weigh, np.zeros(2, np.float32), np.zeros((1, 3, 2), np.uint32)).log.shape == (1, 3)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * is_costly(name)) for name in FINISHED])
def test_a_checkpoint_knows_its_model_whether_built_or_unpickled(name):
    built, old = build(name), unpickled(f"{name}.model")
    assert input_digests(old) == input_digests(built) and repr(old) == repr(built)
    for model in (built, old):
        _, checkpoint = recall(SAMPLES / f"{name}.checkpoint.npz", 30, model)
        assert _defaults(checkpoint).keys() >= {"sampler", "num_draws"}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_an_interrupted_run_resumes(name, tmp_path):
    """With the pickled model, where there is one, which must then serve a whole run."""
    path = shutil.copy(SAMPLES / f"{name}.checkpoint.npz", tmp_path)
    stored = rvjax.load(path).draws if name in FINISHED else None
    chains = sample(name, path, unpickled(f"{name}.model") if name in FINISHED else None)
    assert chains.draws.shape[1] == SIZES["num_draws"] and not chains.status & Status.INTERRUPTED
    assert np.isfinite(chains.draws).all()
    if stored is not None:
        assert 0 < stored.shape[1] < chains.draws.shape[1]
        np.testing.assert_array_equal(chains.draws[:, : stored.shape[1]], stored)
    np.testing.assert_array_equal(rvjax.load(path).draws, chains.draws)


def test_a_tuned_model_keeps_its_filter_and_the_model_that_it_was_built_as():
    model = unpickled("tuned_sir")
    assert model.choices_in_words() == (
        "Filter: Laplace-guided, with 4 particles (chosen), and at least 6 steps in each gap.",
    )
    assert model.tuned() is model and model.choices()["guide"][0] == [[700, 20]] * 31
    assert model.untuned().choices() is None and model.untuned().can_guide()
