"""Each warning names a quantity and a figure, agrees with the table, and advises what its caller can change."""

import dataclasses
import itertools
import re

import jax
import numpy as np
import pytest
from truth import gaussian_draws, key, log_gamma_chains

import rvjax
from rvjax import models, reduce_variance
from rvjax._core.messages import Findings, messages
from rvjax._core.status import Status


def two_parameters(spoil):
    (a, u), (b, v) = (log_gamma_chains(seed, 4, 1000) for seed in (0, 1))
    b, v = spoil(b, v)
    return {"good": a[..., 0], "poor": b[..., 0]}, {"good": u[..., 0], "poor": v[..., 0]}


@pytest.mark.parametrize(
    ("spoil", "pattern"),
    [
        (lambda x, u: (x, -u), r"that of poor misses .* by \d+\.\d standard errors"),
        (lambda x, u: (x + np.arange(4)[:, None, None], u), r"R-hat is \d\.\d{3} for poor"),
        (lambda x, u: (x + np.arange(4)[:, None, None], u), r"poor has \d\.\d, under 30"),
        (lambda x, u: (0 * x + x[:, :1], u), r"moved poor at 0\.0% of its steps"),
        (lambda x, u: (x + 1e6, u), r"poor spans \d+ rounding units"),
    ],
)
def test_a_warning_names_the_parameter_at_fault_and_its_figure(spoil, pattern):
    text = " ".join(reduce_variance(*two_parameters(spoil)).warnings)
    assert re.search(pattern, text) and "good" not in text and "num_draws" not in text


def test_rhat_in_a_warning_is_the_tables_or_says_that_it_is_not_there():
    draws, scores = two_parameters(lambda x, u: (x + 0.3 * np.arange(4)[:, None, None], u))
    shown = reduce_variance(draws, scores)
    (figure,) = re.findall(r"R-hat is (\S+) for poor", shown.warnings[0])
    assert str(shown).splitlines()[2].split()[::8] == ["poor", figure]
    hidden = reduce_variance(draws, scores, {"good": draws["good"], "twice": 2 * draws["good"]})
    assert f"R-hat is {figure} for the parameter poor, which the table does not" in hidden.warnings[0]


@pytest.mark.slow
def test_a_batch_of_results_quotes_the_one_in_trouble():
    draws, scores, _ = gaussian_draws(0, 400, 2)
    both = jax.vmap(lambda shift: reduce_variance(draws, scores + shift[None]))(np.array([[0.0, 0.0], [0.0, 1.0]]))
    (text,) = both.warnings
    assert f"theta[1] misses an identity of true scores by {both.details['score_miss'][1, 1]:.1f}" in text


def test_other_draws_for_a_model_are_not_told_to_check_scores_they_never_gave():
    draws = np.random.default_rng(0).gamma(2, 1 / 2, (4, 1000, 1))
    text = " ".join(rvjax.estimate(key(0), models.Exponential(4.0), draws=draws).warnings)
    assert "that of rate misses" in text and "this model's posterior" in text
    assert not re.search("sign|bounds=|num_draws", text)


@pytest.mark.slow
def test_a_missed_target_says_by_how_much():
    result = rvjax.estimate(key(0), models.Exponential(4.0), target_mcse=1e-5, max_draws=1000)
    assert f"mcse of rate is {result.mcse[0] / 1e-5:.2g} times its target" in result.warnings[0]


MODELS = [("network",), (), ("own_simulator",), ("own_density",), ("latent",), ("latent", "filter", "own_transition")]


@pytest.mark.parametrize("flag", list(Status))
def test_no_advice_is_a_default_in_use_or_about_scores_that_were_not_supplied(flag):
    calls = [("sampled", "model", *kind) for kind in MODELS] + [("numpyro",), ("blackjax",)]
    for context, precision in itertools.product(calls, [(), ("x64",)]):
        (text,) = messages(flag.value, Findings({}, context + precision))
        about_a_given_control = flag in (Status.OVERFITTED, Status.INVALID_CONTROL)
        assert "sign" not in text and (about_a_given_control or "unset" not in text)
        assert not (precision and "x64" in text) and ("sampled" in context or "num_draws" not in text)


def test_names_in_a_warning_stay_text():
    draws, scores, _ = gaussian_draws(0, 400, 2)
    result = dataclasses.replace(reduce_variance(draws, -scores), parameter_names=("<b>\x1b", "<b>\x1b"))
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_() and "\x1b" not in str(result)
