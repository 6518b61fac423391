"""What commit 1fa00a9 stored opens whole, and its runs resume. Rounding differs between processors, so only what was
stored is compared."""

import pickle
import shutil

import jax
import numpy as np
import pytest
from stored_calls import CALLS, SAMPLES, SIZES, build, sample
from truth import assert_same

import rvjax
from rvjax._core.status import Status
from rvjax._inference.resume import input_digests, recall

FINISHED = [name for name, call in CALLS.items() if call.stage == "sampling"]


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
    assert result.approximation.lag_bias == result.details["lag_bias"]


@pytest.mark.parametrize("name", FINISHED)
def test_a_checkpoint_knows_its_model_whether_built_or_unpickled(name):
    built, old = build(name), unpickled(f"{name}.model")
    assert input_digests(old) == input_digests(built) and repr(old) == repr(built)
    for model in (built, old):
        assert recall(SAMPLES / f"{name}.checkpoint.npz", 30, model).defaults.keys() >= {"sampler", "num_draws"}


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
