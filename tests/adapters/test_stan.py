"""`from_stan` on CmdStan's own files, and Stan's layouts in `reduce_variance`."""

import functools

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import signal
from truth import DATA, assert_near

import rvjax
from rvjax._core.status import Status
from rvjax._inference.driver import _read_draws
from rvjax._result.layout import has_steps_first
from rvjax.adapters import _stan, from_stan
from rvjax.adapters._stan_tables import paired_chains

FOLDER = DATA / "stan"
Y = np.array([1.2, 0.4, 2.9, 1.7, 0.8, 2.0])
# A Dirichlet, and a normal-gamma.
SHAPE, RATE = 3 + len(Y) / 2, 2 + (Y @ Y - Y.sum() ** 2 / 7) / 2
EXACT = {"share": np.array([8, 3, 5]) / 16, "mu": Y.sum() / 7, "tau": SHAPE / RATE, "variance": RATE / (SHAPE - 1)}
EXACT["y_new"] = EXACT["mu"]


def load(kind, chain):
    return pd.read_csv(FOLDER / f"{kind}_{chain}.csv", comment="#")


DIAGNOSTICS, OUTPUT = ([load(kind, chain) for chain in (1, 2)] for kind in ("diagnostic", "output"))


def as_cmdstanpy(tables):
    """As `fit.draws_pd()`: one table with no warm-up, and indices in brackets."""
    kept = [table[100:].assign(chain__=chain, iter__=range(200)) for chain, table in enumerate(tables, 1)]
    return pd.concat(kept, ignore_index=True).rename(columns={f"share.{i}": f"share[{i}]" for i in (1, 2, 3)})


@functools.cache
def fit():
    return from_stan(DIAGNOSTICS, OUTPUT)


def test_means_match_closed_forms():
    result = fit()
    for name, exact in EXACT.items():
        assert_near(result, exact, name=name)
        assert name == "y_new" or (result.mcse[name] < result.plain_mcse[name] / 3).all()
    assert result.names == ("share[1]", "share[2]", "share[3]", "mu", "tau", "variance", "y_new")
    assert result.parameter_names == ("share_unconstrained[1]", "share_unconstrained[2]", "mu", "tau_unconstrained")
    # Only the warm-up diverged.
    assert result.draws.shape == (2, 200, 4) and result.details["num_divergent"] == 0 and not result.warnings


@pytest.mark.parametrize(
    ("diagnostics", "output"),
    [
        (DIAGNOSTICS, OUTPUT[::-1]),
        (DIAGNOSTICS, as_cmdstanpy(OUTPUT)),
        (pd.concat(DIAGNOSTICS, ignore_index=True), pd.concat(OUTPUT)),
        (pd.concat([table[100:] for table in DIAGNOSTICS]), OUTPUT),
        # With very many data, rounding leaves lp__ constant.
        tuple([table.assign(lp__=-1.23457e8) for table in tables] for tables in (DIAGNOSTICS, OUTPUT[::-1])),
    ],
)
def test_every_arrangement_of_the_tables_gives_the_same(diagnostics, output):
    result = from_stan(diagnostics, output)
    pd.testing.assert_frame_equal(result.to_pandas(), fit().to_pandas())


@pytest.mark.slow
def test_g_sees_the_variables_as_arrays():
    result = from_stan(DIAGNOSTICS, OUTPUT, lambda draw: draw["tau"] * draw["share"])
    assert_near(result, EXACT["tau"] * EXACT["share"])


def test_divergences_give_plain_means():
    result = from_stan(load("diagnostic", "divergent"), load("output", "divergent"))
    assert "8 in 1 chain(s) of 150 draws. Plain means" in result.warnings[0] and "adapt_delta" in result.warnings[0]
    np.testing.assert_allclose(result.mean["tau"], load("output", "divergent")["tau"].mean(), rtol=1e-5)


def test_a_jittered_step_size_needs_burn_in():
    jittered, its_output = (x[0].assign(stepsize__=np.linspace(0.2, 0.4, 300)) for x in (DIAGNOSTICS, OUTPUT))
    with pytest.raises(ValueError, match="Pass burn_in"):
        from_stan(jittered, its_output)
    for table, burn_in, first in ((jittered, 100, 100), (DIAGNOSTICS[0], 0, 100), (DIAGNOSTICS[0], 120, 120)):
        ((diagnostic, output),) = paired_chains(table, [*OUTPUT, its_output], burn_in)
        assert list(diagnostic.index) == list(output.index) == list(range(first, 300))


def test_a_matrix_is_read_by_its_indices():
    table = pd.DataFrame([[11, 21, 12, 22, 13, 23]], columns=[f"m.{i}.{j}" for j in (1, 2, 3) for i in (1, 2)])
    variables = _stan._group([*table.columns, "z.real", "part.2"])
    np.testing.assert_array_equal(_stan._as_array((table,), variables["m"])[0, 0], [[11, 12, 13], [21, 22, 23]])
    assert list(variables) == ["m", "z.real", "part[2]"]


@pytest.mark.parametrize(
    ("diagnostics", "output", "message"),
    [
        (OUTPUT, DIAGNOSTICS, r"no columns p_\* and g_\*"),
        (DIAGNOSTICS, DIAGNOSTICS, "output is a diagnostic table"),
        (DIAGNOSTICS, [OUTPUT[0], load("output", "divergent")], "the lp__ of chain 2"),
        (DIAGNOSTICS[:1] * 2, OUTPUT, "the same chain twice"),
        ([DIAGNOSTICS[0], DIAGNOSTICS[1][:250]], OUTPUT, r"have \[200, 150\] rows"),
        (pd.concat([DIAGNOSTICS[0], DIAGNOSTICS[1][:50]]), OUTPUT, "ends during warm-up"),
        (str(FOLDER / "diagnostic_1.csv"), OUTPUT, "must be a DataFrame.*read_csv"),
        (pd.DataFrame({"# stan_version_major = 2": [1]}), OUTPUT, 'needs Stan\'s column lp__.*comment="#"'),
    ],
)
def test_tables_that_do_not_belong_together_are_refused(diagnostics, output, message):
    with pytest.raises((TypeError, ValueError), match=message):
        from_stan(diagnostics, output)


@pytest.mark.slow
def test_stans_gradients_passed_as_scores_point_to_the_adapter():
    table = DIAGNOSTICS[0][100:]
    result = rvjax.reduce_variance(table[["lp__", "divergent__", "mu"]], table[["g_mu"]])
    assert result.status == Status.SCORE_MISMATCH and "from_stan" in result.warnings[0]


def chains(rho, count, length, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, length + 100, 1))
    return signal.lfilter([(1 - rho**2) ** 0.5], [1, -rho], noise, axis=1)[:, 100:]


def test_cmdstanpys_axes_give_the_error_bar_of_chains_first():
    first = chains(0.9, 4, 1000)
    weights = np.linspace(1, 2, 4000).reshape(4, 1000)
    results = [
        rvjax.reduce_variance(x, -x, x[..., 0] > 0.5, weights=w)
        for x, w in ((first, weights), (first.swapaxes(0, 1), weights.T))
    ]
    pd.testing.assert_frame_equal(*(result.to_pandas() for result in results), rtol=1e-4)
    model = rvjax.models.Tractable(lambda x: -(x**2).sum() / 2, np.zeros(1))
    np.testing.assert_allclose(_read_draws(model, first.swapaxes(0, 1)).chains.draws, first, rtol=1e-6)


def test_under_jit_a_doubtful_layout_gets_a_note():
    for has_chains, count in ((None, 1), (True, 0)):
        reduce = functools.partial(rvjax.reduce_variance, control=rvjax.Polynomial(1), has_chains=has_chains)
        assert len(jax.eval_shape(reduce, *[np.zeros((1000, 4, 1))] * 2).notes) == count


@pytest.mark.parametrize(("count", "length"), [(1, 1000), (2, 500), (4, 1000), (128, 50), (1000, 8)])
@pytest.mark.parametrize("rho", [0.5, 0.99, -0.4])
def test_the_steps_are_found_on_either_axis(count, length, rho):
    draws = chains(rho, count, length)
    assert has_steps_first(draws.swapaxes(0, 1)) and not has_steps_first(draws)


def test_chains_that_disagree_are_found_without_autocorrelation():
    independent = chains(0, 4, 1000).swapaxes(0, 1)
    assert not has_steps_first(independent) and has_steps_first(independent + [[3], [0], [3], [0]])
    # Many short chains that all still drift.
    assert not has_steps_first(chains(0.5, 1000, 4) + [[3], [2], [1], [0]])
