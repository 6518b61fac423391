"""`max_seconds`, and the lines that a long call logs. The clock is a count of chunks, so nothing here is timed."""

import logging
import threading

import numpy as np
import pytest
from truth import assert_near, assert_same, key

import rvjax
from rvjax import Status, models, priors, samplers
from rvjax._inference import monitor, progress

MODEL = models.Exponential(4.0)
RUN = {"num_chains": 4, "num_draws": 1000, "num_simulations": 128}


@pytest.fixture
def run_out(monkeypatch):
    """Makes the clock jump past any deadline once a stage has begun."""

    def at(stage, jump=105):
        clock, advance = [0.0], progress.Progress.begin
        monkeypatch.setattr(monitor, "monotonic", lambda: clock[0])

        def begin(self, name, *rest):
            clock[0] = max(clock[0], jump * name.startswith(stage))
            advance(self, name, *rest)

        monkeypatch.setattr(progress.Progress, "begin", begin)

    return at


@pytest.mark.parametrize("stage", ["warm-up 2", "sampling", "scores"])
def test_a_late_fit_returns_what_it_has_and_resumes(stage, run_out, tmp_path):
    whole = rvjax.estimate(key(0), MODEL, **RUN)
    run_out(stage)
    partial = rvjax.estimate(key(0), MODEL, max_seconds=100, checkpoint=tmp_path / "run", chunk_size=8, **RUN)
    assert partial.status & Status.INTERRUPTED and "max_seconds" in partial.warnings[-1]
    assert partial.draws.shape[1] < 1000
    if stage.startswith("warm-up"):
        assert np.isinf(partial.mcse).all() and "warm-up had not ended" in str(partial)
    else:
        assert_near(partial, [0.5], ceiling=1)
    assert_same(rvjax.estimate(key(0), MODEL, max_seconds=100, checkpoint=tmp_path / "run", **RUN), whole)


def test_calls_that_are_always_late_still_finish_between_them(tmp_path):
    options = {"num_chains": 4, "num_draws": 64, "num_warmup": 40}
    for _ in range(20):
        chains = rvjax.sample(key(0), MODEL, max_seconds=1e-9, checkpoint=tmp_path / "run", **options)
        if not chains.status & Status.INTERRUPTED:
            break
    assert_same(chains, rvjax.sample(key(0), MODEL, **options))


@pytest.mark.slow
def test_late_evidence_and_batches(run_out):
    run_out("weighing")
    model = models.Exponential(4.0, prior=priors.Gamma(shape=1, scale=1))
    evidence = rvjax.log_evidence(key(0), model, target_error=1e-6, max_seconds=100)
    assert abs(evidence.value + 2 * np.log(5)) < 4.5 * evidence.error < 0.5 and "max_seconds" in evidence.warnings[0]
    run_out("sampling")
    results = rvjax.estimate_each(key(0), [MODEL] * 2, max_seconds=100)
    assert results[1].status & Status.NOT_FITTED and "max_seconds" in results[1].warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["search", "adaptation"])
def test_a_langevin_run_can_be_late_in_any_stage(stage, run_out):
    run_out(stage)
    result = rvjax.estimate(key(0), models.Ising(rvjax.datasets.ising()), sampler=samplers.Langevin(), max_seconds=100)
    assert result.status & Status.INTERRUPTED and np.isinf(result.mcse).all()


@pytest.mark.slow
def test_a_late_hierarchical_fit_resumes(run_out, tmp_path):
    model = models.Hierarchical([models.Ising(rvjax.datasets.ising()[k : k + 8, :8]) for k in (0, 8)], varying=[])
    whole = rvjax.estimate(key(0), model)
    run_out("checking")
    partial = rvjax.estimate(key(0), model, max_seconds=100, checkpoint=tmp_path / "run")
    assert np.isinf(partial.mcse).all() and "max_seconds" in partial.warnings[-1]
    assert_same(rvjax.estimate(key(0), model, checkpoint=tmp_path / "run"), whole)


@pytest.mark.parametrize("seconds", [0, -1, np.nan, "1", True])
def test_a_bad_limit_is_refused(seconds):
    with pytest.raises(ValueError, match="max_seconds must be a positive number"):
        rvjax.estimate(key(0), MODEL, max_seconds=seconds)


def test_a_long_call_logs_where_nobody_watches(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.001)
    has_logged = threading.Event()
    monkeypatch.setattr(caplog.handler, "flush", has_logged.set)

    @progress.with_bar
    def slow_call(progress=None):
        rvjax._inference.progress.current().begin("sampling", None, 0)
        has_logged.clear()
        return has_logged.wait(30 if progress is None else 0.05)

    with caplog.at_level(logging.INFO, "rvjax"):
        assert not slow_call(progress=False) and slow_call()
    assert caplog.messages[-1].startswith("slow_call: ") and " after " in caplog.messages[-1]
