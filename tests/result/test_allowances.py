"""The command that refits the error bar's allowances."""

import numpy as np
import pytest
from scipy.special import ndtri

import rvjax
from benchmarks import allowances as refit
from rvjax._core import allowances


def test_every_allowance_is_refitted():
    varied = [each for study in refit.STUDIES for each in study.varied] + [*refit.LAGS, refit.QUADRATURE]
    assert {each.name for each in varied} == {name for name in vars(allowances) if name.isupper()}
    assert {each.degree for each in varied} - {None} == set(np.flatnonzero(allowances.DEGREE_GAP))


@pytest.mark.parametrize(("sd", "verdict"), [(1, "more than needed"), (2, "agrees"), (3, "too little")])
def test_the_refit_finds_a_known_factor(sd, verdict):
    factor = refit.up_to("NEURAL_TAIL", 4)  # 2 is in use
    mcse = np.array([setting[factor.name] for setting in factor.settings()])
    errors = sd * ndtri((np.arange(2000) + 0.5) / 2000)
    found = refit.Intervals(*np.broadcast_arrays(errors[None, :, None], mcse))
    row = dict(zip(refit.HEADER, refit.judge(factor, "", found), strict=True))
    assert float(row["refit"]) == sd and row["verdict"] == verdict


@pytest.mark.slow
def test_a_study_varies_the_packages_own_error_bar_and_leaves_it_as_it_was():
    gap, control, shape = refit.up_to("DEGREE_GAP", 2, 3), rvjax.Polynomial(3), (2, 200, 1)
    before = allowances.DEGREE_GAP
    errors, mcse = refit.Study("", control, [gap], [refit.log_normal], 1).intervals(shape)
    draws, scores, values, truth = refit.log_normal(np.random.default_rng([refit.SEED, 0, 0]), shape)
    result = rvjax.reduce_variance(draws, scores, values, control=control)
    assert allowances.DEGREE_GAP is before
    np.testing.assert_allclose([errors[0, 0, -1] + truth, mcse[0, 0, -1]], [*result.mean, *result.mcse], rtol=1e-3)
    # The share multiplies a gap, whose square is added to the variance.
    added = mcse[0, 0, :-1] ** 2 - mcse[0, 0, 0] ** 2
    assert added[-1] > 0
    np.testing.assert_allclose(added / added[-1], (gap.candidates / 2) ** 2, atol=1e-3)


def test_a_tiny_refit_prints_a_whole_row():
    (row,) = refit.quadrature_rows(runs=20, sizes=(512,))
    cells = dict(zip(refit.HEADER, row, strict=True))
    assert cells["intervals"] == "20" and float(cells["without"][:-1]) < float(cells["coverage"][:-1])
