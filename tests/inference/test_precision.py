"""`precision=` and a loose `target_mcse` buy a short run, whose error bar still holds."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interrupts import interrupt_in
from scipy import special
from truth import GAMANEG, SIGMAS, SIR, assert_agrees, assert_same, key

import rvjax
from benchmarks.answers import ANSWERS
from rvjax import Status, models
from rvjax._planning import growth
from rvjax._planning.plan import Request, make_plan

MODEL = models.Exponential(np.full(10, 2.0))  # the posterior is Gamma(11, rate 20)


def count(result):
    return result.draws[..., 0].size


def test_a_modest_precision_takes_a_fraction_of_the_draws_and_leaves_enough_for_an_interval():
    result = rvjax.estimate(key(0), MODEL, precision=0.02)
    assert_agrees(result, 11 / 20, ceiling=0.02)
    assert count(result) <= 2048 and result.details["effective_draws"] >= 400 and result.details["degree"] <= 2
    assert "mcse under 0.02 posterior sd (given)" in result.explain()


def test_a_loose_target_does_likewise_and_a_tight_one_starts_at_full_length():
    loose = rvjax.estimate(key(0), MODEL, target_mcse=0.01)
    assert count(loose) <= 2048 and loose.mcse <= 0.01 and loose.warnings == ()
    assert make_plan(MODEL, Request(target_mcse=np.array([1e-5]), expected_precision=1e-4)).sampling.num_draws == 1000


def test_it_draws_more_until_g_is_precise_enough_or_says_that_it_did_not():
    def is_large(theta):
        return jnp.where(theta > 0.5, 1.0, 0.0)  # no polynomial controls it well

    result = rvjax.estimate(key(0), MODEL, is_large, precision=0.01)
    assert_agrees(result, special.gammaincc(11, 10), ceiling=0.01)
    assert count(result) > 1024
    capped = rvjax.estimate(key(0), MODEL, is_large, precision=0.01, max_draws=32)
    assert capped.status == Status.TARGET_MISSED and "Raise max_draws or precision" in capped.warnings[0]


def test_too_few_effective_draws_for_an_interval_miss_the_target():
    result = rvjax.estimate(key(0), MODEL, precision=0.5, thin=1, max_draws=20)
    assert result.status & Status.TARGET_MISSED and "effective draws of 400" in " ".join(result.warnings)


def test_a_default_run_stops_early_if_it_is_precise_and_otherwise_goes_on_without_a_warning():
    usual = make_plan(MODEL, Request()).sampling
    early = rvjax.estimate(key(0), MODEL)
    assert_agrees(early, 11 / 20, ceiling=0.003)
    assert early.draws.shape[1] < usual.num_draws
    noisy = rvjax.estimate(key(0), MODEL, lambda theta: jnp.sin(1e3 * theta))
    assert noisy.draws.shape[1] == usual.num_draws and noisy.warnings == ()


@pytest.mark.slow
def test_brief_runs_near_a_critical_point_simulate_for_long_enough_to_be_unbiased():
    model = models.Ising(rvjax.datasets.ising())
    runs = [rvjax.estimate(key(seed), model, precision=0.02) for seed in range(40)]
    misses = [(run.plain_mean[0] - ANSWERS["lattice"].mean[0]) / run.plain_mcse[0] for run in runs]
    assert abs(np.mean(misses)) < SIGMAS / len(runs) ** 0.5


def test_a_brief_run_resumes_as_it_began(tmp_path, monkeypatch):
    whole = rvjax.estimate(key(0), MODEL, precision=0.02)
    interrupt_in("sampling", monkeypatch)
    options = {"precision": 0.02, "checkpoint": tmp_path / "run", "chunk_size": 8}
    assert rvjax.estimate(key(0), MODEL, **options).status & Status.INTERRUPTED
    with pytest.raises(ValueError, match="another precision"):
        rvjax.estimate(key(0), MODEL, **options | {"precision": 0.001})
    assert_same(rvjax.estimate(key(0), MODEL, **options), whole)


@pytest.mark.parametrize("precision", [0, 1, 2.0, -0.1, True, np.nan, [0.1, 0.1], "high"])
def test_a_precision_that_is_no_share_is_refused(precision):
    with pytest.raises((ValueError, TypeError), match="precision"):
        rvjax.estimate(key(0), MODEL, precision=precision)


@given(st.floats(1e-4, 0.5), st.floats(0.1, 100), st.integers(0, 4))
def test_growth_stays_under_the_cap_and_stops_only_there_or_at_the_target(precision, excess, doublings):
    plan = make_plan(MODEL, Request(precision=precision))
    drawn = min(plan.max_draws, plan.sampling.num_draws * 2**doublings)
    more = growth.more_draws(plan, drawn, 0, 1.0, excess)
    assert 0 <= more <= plan.max_draws - drawn and (more > 0) == (excess > 1 and drawn < plan.max_draws)


@pytest.mark.parametrize("memory", [0.0, 0.6, 0.9])
def test_thinning_follows_the_autocorrelation_time(memory):
    steps = np.random.default_rng(0).normal(size=(50, 4000, 1))
    for step in range(1, len(steps)):
        steps[step] = memory * steps[step - 1] + (1 - memory**2) ** 0.5 * steps[step]
    sampling = make_plan(MODEL, Request(precision=0.02)).sampling._replace(num_chains=10, num_draws=100)
    assert abs(growth.thinning(sampling, steps) - 0.5 - (1 + memory) / (1 - memory)) <= 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "answer"),
    [
        (lambda: models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)"), GAMANEG),
        (lambda: models.SIR(*rvjax.datasets.sir(), population=1000, num_latent=5), SIR),
    ],
    ids=["Gamaneg", "SIR"],
)
def test_brief_runs_are_right(build, answer):
    assert_agrees(rvjax.estimate(key(0), build(), precision=0.02), answer.mean, ceiling=0.02)


@pytest.mark.slow
@pytest.mark.promotes
def test_one_line_keeps_every_program_on_disk_for_the_next_process(tmp_path):
    script = (
        "import sys, jax, rvjax; jax.jit(abs)(1.0); rvjax.use_disk_cache(sys.argv[1]); events = [];"
        "jax.monitoring.register_event_listener(lambda event, **_: events.append(event));"
        "rvjax.estimate(jax.random.PRNGKey(0), rvjax.models.Exponential(4.0), precision=0.05);"
        "print(*(sum(x.endswith(end) for x in events) for end in ('cache_hits', 'cache_misses')))"
    )
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    command = [sys.executable, "-c", script, str(tmp_path / "new")]
    first, second = (subprocess.check_output(command, env=plain, text=True).split() for _ in range(2))
    assert first[0] == second[1] == "0" and first[1] == second[0] != "0"
