"""Progress, interrupts, checkpoints and saved results."""

import collections
import dataclasses
import json
import shutil
import signal
import subprocess
import sys

import former_defaults
import jax.numpy as jnp
import numpy as np
import pytest
from interrupts import interrupt_in
from truth import DATA, assert_agrees, assert_same, gaussian_draws, key

import rvjax
from rvjax import models
from rvjax._planning.plan import Request, make_plan

MODEL = models.Exponential(4.0)
RUN = {"num_chains": 4, "num_draws": 1000, "num_simulations": 128}


@pytest.fixture(scope="module")
def whole():
    return rvjax.estimate(key(0), MODEL, **RUN)


def test_progress_and_chunk_size_change_nothing(whole, capsys):
    assert_same(rvjax.estimate(key(0), MODEL, chunk_size=7, **RUN), whole)
    assert capsys.readouterr().err == ""
    assert_same(rvjax.estimate(key(0), MODEL, progress=True, **RUN), whole)
    shown = capsys.readouterr().err
    assert shown.count("\n") == 1 and shown.split("\r")[-1].split()[:2] == ["done", "100%|██████████|"]


@pytest.mark.parametrize("stage", ["sampling", "scores"])
def test_an_interrupt_keeps_the_work_and_can_be_resumed(stage, whole, tmp_path, monkeypatch):
    interrupt_in(stage, monkeypatch)
    partial = rvjax.estimate(key(0), MODEL, checkpoint=tmp_path / "run", **RUN)
    length = partial.draws.shape[1]
    assert 333 < length < 1000 and "interrupted" in partial.warnings[-1]
    np.testing.assert_array_equal(partial.draws, whole.draws[:, :length])
    kept = rvjax.load(tmp_path / "run").draws
    assert kept.shape[1] == length + partial.details.get("unscored_draws", kept[:, :0]).shape[1]
    assert_same(rvjax.estimate(key(0), MODEL, checkpoint=tmp_path / "run", **RUN), whole)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupt_in_warm_up_is_raised_and_can_be_resumed(whole, tmp_path, monkeypatch):
    interrupt_in("warm-up 3", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        rvjax.estimate(key(0), MODEL, checkpoint=tmp_path / "run", chunk_size=5, **RUN)
    assert_same(rvjax.estimate(key(0), MODEL, checkpoint=tmp_path / "run", **RUN), whole)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(whole, tmp_path):
    """The kill comes in the middle of a write, the worst moment."""
    script = f"""
import os, signal, jax, rvjax
writes = iter(range(40))
os.fsync = lambda _: next(writes, None) is None and os.kill(os.getpid(), signal.SIGKILL)
rvjax.estimate(jax.random.key(0), rvjax.models.Exponential(4.0), checkpoint="run", checkpoint_interval=0, **{RUN})
"""
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, timeout=200).returncode == -signal.SIGKILL
    assert 0 < rvjax.load(tmp_path / "run").draws.shape[1] < 1000
    assert_same(rvjax.estimate(key(0), MODEL, checkpoint=tmp_path / "run", **RUN), whole)


def test_a_wrong_checkpoint_is_refused_and_left_alone(whole, tmp_path):
    path = tmp_path / "run"
    rvjax.estimate(key(0), MODEL, checkpoint=path, **RUN)
    good = path.read_bytes()
    rvjax.save(tmp_path / "result", whole)
    flipped = good.replace(b'"total": 1000', b'"total": 1001')
    for content, changes, message in [
        (good, {"model": models.Exponential(4.5)}, "another model"),
        (good, {"model": models.Exponential(4.0, prior=lambda theta: -theta[0])}, "another model"),
        (good, {"key": key(1)}, "another key"),
        (good, {"num_draws": 999}, "another num_draws"),
        (good[: len(good) // 2], {}, "truncated"),
        (flipped, {}, "damaged"),
        (b"", {}, "truncated"),
        ((tmp_path / "result").read_bytes(), {}, "saved result"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            rvjax.estimate(**{"key": key(0), "model": MODEL, "checkpoint": path, **RUN, **changes})
        assert path.read_bytes() == content
    with pytest.raises(FileNotFoundError, match="Create it first"):
        rvjax.sample(key(0), MODEL, checkpoint=tmp_path / "no" / "run")


@pytest.mark.versions
def test_results_survive_a_round_trip(whole, tmp_path):
    draws, scores, _ = gaussian_draws(0, 50, 2)
    nested = rvjax.reduce_variance(
        draws, scores, lambda x: {"a/é": [x, (x[0], None)], "n": {1: x[1]}}, weights=np.ones(50)
    )
    for result in (whole, nested, rvjax.sample(key(0), MODEL, num_chains=4, num_draws=10)):
        rvjax.save(tmp_path / "file", result)
        assert_same(rvjax.load(tmp_path / "file"), result)
    pair = collections.namedtuple("Pair", "left right")(jnp.ones(1), jnp.zeros(2))
    rvjax.save(tmp_path / "file", dataclasses.replace(whole, phi=pair))
    assert rvjax.load(tmp_path / "file").phi.right.shape == (2,)
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_pickles_and_newer_formats_are_refused(tmp_path):
    np.savez(tmp_path / "pickled.npz", header=np.array([{}], object))
    np.savez(
        tmp_path / "new.npz",
        header=np.frombuffer(json.dumps({"format": "rvjax", "kind": "x", "version": 99}).encode(), np.uint8),
    )
    with pytest.raises(ValueError, match="not an rvjax file"):
        rvjax.load(tmp_path / "pickled.npz")
    with pytest.raises(ValueError, match="Upgrade"):
        rvjax.load(tmp_path / "new.npz")


@pytest.mark.parametrize(("version", "context"), [(1, ()), (2, ("sampled", "model")), (3, ("sampled", "model"))])
def test_files_of_every_format_still_open_and_resume(version, context, tmp_path):
    """Never regenerate these files: users hold ones like them."""
    result, chains = rvjax.load(DATA / f"estimate_v{version}.npz"), rvjax.load(DATA / f"chains_v{version}.npz")
    assert_agrees(result, 0.5)
    assert result.names == ("rate",) and result.draws.shape == chains.draws.shape == (4, 250, 1)
    assert "rate" in str(result) and result.details["num_simulations"] == 128 and result.context == context
    stored = rvjax.load(path := shutil.copy(DATA / f"checkpoint_v{version}.npz", tmp_path)).draws
    resumed = rvjax.estimate(key(0), MODEL, checkpoint=path, **RUN)
    assert_agrees(resumed, 0.5)
    np.testing.assert_array_equal(resumed.draws[:, : stored.shape[1]], stored)


@pytest.mark.slow
def test_a_run_to_a_target_resumes_although_its_error_bar_has_changed_since(tmp_path):
    """This file's second batch was sized by the mcse of version 0.1.0."""
    stored = rvjax.load(path := shutil.copy(DATA / "checkpoint_v1_target.npz", tmp_path)).draws
    result = rvjax.estimate(key(0), MODEL, num_chains=4, num_draws=250, target_mcse=4e-4, checkpoint=path)
    assert_agrees(result, 0.5)
    assert 250 < stored.shape[1] < result.draws.shape[1] and result.mcse <= 4e-4
    np.testing.assert_array_equal(result.draws[:, : stored.shape[1]], stored)


@pytest.mark.parametrize("name", [pytest.param("ising", marks=pytest.mark.slow), "ergm"])
def test_lattice_and_network_checkpoints_of_format_1_resume(name, tmp_path):
    lattice, network = rvjax.datasets.ising(), rvjax.datasets.gamaneg()
    model = models.Ising(lattice) if name == "ising" else models.ERGM(network, "edges + kstar(2)")
    stored = rvjax.load(path := shutil.copy(DATA / f"checkpoint_v1_{name}.npz", tmp_path)).draws
    chains = rvjax.sample(key(0), model, num_chains=8, num_draws=100, checkpoint=path)
    assert stored.shape[1] < chains.draws.shape[1] and chains.warnings == ()
    np.testing.assert_array_equal(chains.draws[:, : stored.shape[1]], stored)


@pytest.mark.slow
@pytest.mark.parametrize("name", former_defaults.MODELS)
def test_a_checkpoint_resumes_where_the_defaults_have_changed(name, tmp_path):
    stored = rvjax.load(path := shutil.copy(DATA / f"checkpoint_v1_former_{name}.npz", tmp_path)).draws
    result = former_defaults.run(name, path)
    np.testing.assert_array_equal(result.draws, stored)
    assert_same(former_defaults.run(name, path), result)  # from the file as it was written again
    assert "Exchange (chosen)" in result.explain() and "Averaged (chosen)" in result.explain()
    assert not result.details["fell_back"] and (result.variance_reduction > 3).all()
    assert make_plan(former_defaults.MODELS[name](), Request()).choices[0] != result.choices[0]
