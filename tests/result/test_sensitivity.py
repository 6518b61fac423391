"""Against the gamma posterior of an exponential rate, which stays a gamma under any powers."""

import functools

import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma
from truth import assert_near, key

import rvjax
from rvjax import models, priors, summaries

COUNT, TOTAL, SHAPE, SCALE = 10, 20.0, 4.0, 0.5
MODEL = models.Exponential([2.0] * COUNT, prior=priors.Gamma(shape=SHAPE, scale=SCALE))
RATE = TOTAL + 1 / SCALE
MEAN = (SHAPE + COUNT) / RATE
TRUTHS = {"prior": (SHAPE - 1 - MEAN / SCALE) / RATE, "likelihood": (COUNT - MEAN * TOTAL) / RATE}


@functools.cache
def fit():
    return rvjax.estimate(key(0), MODEL)


def gamma(scale):
    return priors.Gamma(shape=SHAPE, scale=scale)


@pytest.mark.slow
@pytest.mark.parametrize("given", [{"model": MODEL}, {"log_prior": MODEL.prior.log_prob}], ids=["exact", "from scores"])
def test_power_scaling(given):
    found = summaries.sensitivity(fit(), **given)
    assert found.names == ("likelihood: rate", "prior: rate") and found.warnings == ()
    for kind, truth in TRUTHS.items():
        assert_near(found, truth, name=kind)
        assert found.mcse[kind] < 0.1 * abs(truth)


def test_weighted_draws_and_ready_values():
    wide = stats.gamma(10, scale=0.07)
    draws = wide.rvs(4000, random_state=0)
    weights = stats.gamma.pdf(draws, SHAPE + COUNT, scale=1 / RATE) / wide.pdf(draws)
    result = rvjax.reduce_variance(draws, (SHAPE + COUNT - 1) / draws - RATE, weights=weights)
    pointwise = np.tile(np.log(draws) - 2 * draws, (COUNT, 1)).T
    found = summaries.sensitivity(
        result, log_prior=stats.gamma.logpdf(draws, SHAPE, 0, SCALE), log_likelihood=pointwise
    )
    for kind, truth in TRUTHS.items():
        assert_near(found, truth, ceiling=0.01, name=kind)


def test_derivatives_of_the_mean_and_the_evidence():
    found = summaries.derivatives(fit(), lambda x: priors.Gamma(shape=x[0], scale=x[1]), [SHAPE, SCALE])
    in_shape = digamma(SHAPE + COUNT) - digamma(SHAPE) - np.log(SCALE * RATE)
    assert found.names[1:3] == ("d log evidence / d value[1]", "d rate / d value[0]")
    assert_near(found, [[1 / RATE, MEAN / RATE / SCALE**2]], ceiling=0.01, name="mean")
    assert_near(found, [in_shape, MEAN / SCALE**2 - SHAPE / SCALE], ceiling=0.01, name="log_evidence")


def test_a_prior_that_is_not_normalised_gives_no_evidence():
    assert set(summaries.derivatives(fit(), lambda x: priors.Truncated(gamma(x), 0, 9), SCALE).mean) == {"mean"}


@pytest.mark.parametrize(
    ("call", "text"),
    [
        (lambda: summaries.sensitivity(fit()), "Pass the model"),
        (lambda: summaries.sensitivity(fit(), models.Ising(np.eye(3))), "coupling"),
        (lambda: summaries.sensitivity(summaries.sd(fit()), MODEL), "not a summary"),
        (lambda: summaries.sensitivity(fit(), log_prior=np.zeros(3), log_likelihood=np.zeros(3)), "each draw"),
        (lambda: summaries.derivatives(fit(), lambda top: priors.Uniform(0, top), 9.0), "moves a bound"),
        (lambda: summaries.derivatives(fit(), gamma(SCALE), SCALE), "function of the hyperparameter"),
        (lambda: summaries.derivatives(fit(), gamma, SCALE, names=["rat"]), "'rat'"),
        (lambda: summaries.derivatives(fit(), lambda x: priors.Truncated(gamma(x), 0, 0.5), SCALE), "that was fitted"),
    ],
)
def test_bad_input_is_refused(call, text):
    with pytest.raises((TypeError, ValueError), match=text):
        call()
