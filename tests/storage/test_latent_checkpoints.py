"""Checkpoints of latent-variable models. Never regenerate the stored ones: users hold ones like them."""

import shutil

import numpy as np
import pytest
import truth
from interrupts import interrupt_in
from sde_examples import EVEN, LONG_GAP, moments, ou, ou_posterior
from state_space_examples import linear
from truth import DATA, assert_near, assert_same, key

import rvjax
from benchmarks import latent_examples
from rvjax._core.status import Status
from rvjax._inference import preparing as _refinement

slow = pytest.mark.slow
RUN = {"num_chains": 4, "num_draws": 200, "num_warmup": 100}


def five_points(times):
    return ou(times), moments(*ou_posterior(times, num_latent=5))[0], Status.DISCRETISATION


def filtered(example):
    return example.model, example.mean(), 0


RELEASED = {
    "sde_uneven": lambda: five_points(LONG_GAP),
    "sir": lambda: (rvjax.models.SIR(*rvjax.datasets.sir(), population=1000), truth.SIR.mean, 0),
    "state_space": lambda: filtered(latent_examples.linear_gaussian()),
    "hidden_markov": lambda: filtered(latent_examples.hidden_markov()),
    "lagged": lambda: filtered(linear("ar2")),
}


@pytest.mark.parametrize("name", RELEASED)
@slow
def test_checkpoints_of_format_1_resume(name, tmp_path):
    model, mean, status = RELEASED[name]()
    stored = rvjax.load(path := shutil.copy(DATA / f"checkpoint_v1_{name}.npz", tmp_path))
    result, length = rvjax.estimate(key(0), model, checkpoint=path, **RUN), stored.draws.shape[1]
    assert length < result.draws.shape[1] == 200 and result.status & Status.DISCRETISATION == status
    np.testing.assert_array_equal(result.draws[:, :length], stored.draws)
    # The lagged state's stored scores came from backward sampling, which is not valid for it.
    assert np.array_equal(result.scores[:, :length], stored.scores) == (name != "lagged")
    assert_near(result, mean, 1e-5)
    assert_same(rvjax.estimate(key(0), model, checkpoint=path, **RUN), result)


@slow
def test_a_refined_run_resumes_on_its_grid_with_no_pilot(tmp_path, monkeypatch):
    model, path = ou(EVEN), tmp_path / "run"
    target = rvjax.estimate(key(0), model, num_draws=100).mcse / 1.5
    run = {"num_draws": 100, "target_mcse": target}
    whole = rvjax.estimate(key(0), model, **run)
    assert whole.warnings == () and whole.draws.shape[1] > 100

    interrupt_in("sampling", monkeypatch)
    partial = rvjax.estimate(key(0), model, checkpoint=path, **run)
    assert partial.status & Status.INTERRUPTED and partial.details["num_latent"] == whole.details["num_latent"]
    monkeypatch.delattr(_refinement, "choose_grid")
    assert_same(rvjax.estimate(key(0), ou(EVEN), checkpoint=path, **run), whole)
    with pytest.raises(ValueError, match="differs in its num_latent"):
        rvjax.estimate(key(0), ou(EVEN, num_latent=5), checkpoint=path, **run)
