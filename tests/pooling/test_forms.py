"""The forms of a likelihood, on exact simulations of independent binomial counts."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special, stats
from truth import SIGMAS

from rvjax._core.shifts import variance_from_shifts
from rvjax._pooling import target
from rvjax._pooling.bank import Bank
from rvjax._pooling.expansion import Expansion
from rvjax._pooling.simulations import SNAPSHOTS, Simulations

TRIALS, OBSERVED, UNSEEN = 40, np.array([6, 25]), 15
DRAWS = special.logit(np.random.default_rng(0).beta(OBSERVED, TRIALS - OBSERVED, (1024, 2)))  # under a flat prior


def log_likelihood(thetas):
    return (OBSERVED * thetas - TRIALS * np.logaddexp(0, thetas)).sum(-1)


def simulations(seed, distinct=64, missing=0):
    """With `missing` further trials that were not observed, which leave the likelihood as it is."""
    generator = np.random.default_rng(seed)
    thetas = DRAWS.mean(0) + 1.3 * (generator.choice(DRAWS, distinct) - DRAWS.mean(0))
    thetas = thetas[np.arange(256) // 2 % distinct].astype(np.float32)

    def counts(trials):
        return generator.binomial(trials, special.expit(thetas)[:, None], (256, SNAPSHOTS, 2))

    sources = [counts(TRIALS + missing) - OBSERVED, *[counts(missing)] * bool(missing)]
    return Simulations(thetas, np.float32(sources))


def bank(seed, missing=0):
    return Bank(simulations(seed, missing=missing)).padded(1024)


def expansion(seed, missing=0):
    found = simulations(seed, 128, missing)
    return Expansion(found.thetas.astype(float), found.scores(), found.batches(), found.information())


@pytest.mark.parametrize("missing", [0, UNSEEN])
@pytest.mark.parametrize("make", [bank, expansion])
def test_the_shifts_give_the_error_that_a_form_makes_in_posterior_means(make, missing):
    misses = []
    for seed in range(40):
        values, _, (shifts, is_outside) = target.read(make(seed, missing), DRAWS)
        moved = special.softmax(values - log_likelihood(DRAWS)) @ DRAWS - DRAWS.mean(0)
        error = np.sqrt(variance_from_shifts(DRAWS, shifts))
        assert (error < 0.04 * DRAWS.std(0)).all() and is_outside.mean() < 0.005
        misses.append(moved / error)
    assert stats.chi2.ppf(1e-4, 80) < np.square(misses).sum() < stats.chi2.isf(1e-5, 80)


@pytest.mark.parametrize("make", [bank, expansion])
@given(angle=st.floats(0, 2 * np.pi), distance=st.floats(8, 1e4))
def test_far_from_its_region_a_form_says_so_and_falls(make, angle, distance):
    offset = distance * np.array([np.cos(angle), np.sin(angle)])
    values, gradients, inspection = target.read(make(0), DRAWS.mean(0) + np.outer([0, 1], offset))
    assert inspection.is_outside.tolist() == [False, True]
    assert values[1] < values[0] - 10 and gradients[1] @ offset < 0


def test_padding_changes_no_value():
    form = Bank(simulations(0))
    np.testing.assert_allclose(*(jax.jit(x.value)(np.float32(DRAWS[0])) for x in (form, form.padded(1024))), rtol=1e-5)


def test_a_cubic_in_twelve_parameters_is_recovered_from_exact_scores():
    generator = np.random.default_rng(0)
    thetas = generator.uniform(-1, 1, (1024, 12))
    scores = -thetas + 0.1 * np.pad(thetas[:, [1, 0, 0]] * thetas[:, [2, 2, 1]], ((0, 0), (0, 9)))
    form = Expansion(thetas, scores, np.arange(1024) % 32, np.eye(12))
    assert form.degree == 3
    np.testing.assert_allclose(target.read(form, thetas[:32]).gradients, scores[:32], atol=2e-3)


@pytest.mark.parametrize("correlation", [0.3, 0.7])
def test_twins_show_the_autocorrelation_whatever_their_mean(correlation):
    generator = np.random.default_rng(0)
    noise = signal.lfilter([1], [1, -correlation], generator.normal(size=(1, 4096, 50, 1)), axis=2)[:, :, -SNAPSHOTS:]
    means = np.repeat(generator.normal(0, 30, 2048), 2)[:, None, None]
    # Each pair is scaled by its own variance, which lowers the figure by about twice itself over the snapshots.
    found = Simulations(np.zeros((4096, 1)), noise + means).memory()
    assert abs(found - correlation * (1 - 2 / SNAPSHOTS)) < 0.03 + SIGMAS / np.sqrt(2048 * SNAPSHOTS)
