"""`estimate_each` gives every model its own right answer, or says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from test_plans import COUNT, waits
from truth import assert_agrees, key

import rvjax
from rvjax import Status, models
from rvjax._inference import each

TOTALS = np.geomspace(20, 2e4, 40)


@pytest.mark.slow
@pytest.mark.devices
def test_errors_match_their_error_bars_and_a_second_call_compiles_nothing():
    listed = [waits(total) for total in TOTALS]
    results = rvjax.estimate_each(key(0), listed, precision=0.02)
    for result, total in zip(results, TOTALS, strict=True):
        assert_agrees(result, (COUNT + 1) / total, ceiling=0.02)
    table = results.to_pandas()
    misses = (table["mean"] - (COUNT + 1) / TOTALS) / table["mcse"]
    assert 1e-5 < stats.chi2.cdf((misses**2).sum(), len(misses)) < 1 - 1e-5
    assert table.index[3] == (3, "rate") and not table["status"].any()
    assert len(results[:5]) == 5 and repr(results).startswith("40 estimate(s), 0 with warnings")

    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    rvjax.estimate_each(key(0), [waits(3 * total) for total in TOTALS], precision=0.02)
    assert not [event for event in compiled if "backend_compile" in event]


def log_density(theta, y):
    return jnp.log(y) - ((theta - y) ** 2).sum() / 2


def normal(y):
    return models.Tractable(log_density, [0.0], data=np.float32(y))


@pytest.mark.slow
def test_shapes_may_differ_and_a_bad_data_set_loses_nothing(tmp_path, capsys):
    """The first is impossible, so it cannot tune its group either."""
    listed = [normal(-1), waits(20.0), normal(3), normal(50), normal(-2), normal(7)]
    results = rvjax.estimate_each(key(0), listed, lambda theta: {"twice": 2 * theta[0]}, precision=0.02, progress=True)
    assert [bool(result.status & Status.NOT_FITTED) for result in results] == [True, False, False, False, True, False]
    assert "impossible" in results[0].warnings[0] and np.isnan(results[4].mean["twice"]) and "nan" in repr(results[4])
    means = results.to_pandas()["mean"].dropna()
    np.testing.assert_allclose(means, [1.1, 6, 100, 14], rtol=0.02)
    rvjax.save(tmp_path / "result", results[0])
    assert rvjax.load(tmp_path / "result").warnings == results[0].warnings
    assert capsys.readouterr().err.count("\n") == 1


def test_a_fit_with_a_bad_status_is_made_again_with_all_that_it_needs():
    def event(theta):
        return jnp.where(
            theta > 0.05, 1.0, 0.0
        )  # certain for the first three, whose plan is then too short for the last

    results = rvjax.estimate_each(key(0), [waits(total) for total in (1, 2, 3, 200)], event, precision=0.01)
    assert ["planned" in result.context for result in results] == [True, True, True, False]
    assert_agrees(results[3], stats.gamma.sf(0.05 * 200, COUNT + 1), ceiling=0.01)


def test_an_interrupt_keeps_the_fits_so_far(monkeypatch):
    calls = []

    def interrupted(*arguments, usual=each.fit_stack):
        if calls:
            raise KeyboardInterrupt
        return calls.append(1) or usual(*arguments)

    monkeypatch.setattr(each, "fit_stack", interrupted)
    monkeypatch.setattr(each, "_AT_ONCE", 2)
    results = rvjax.estimate_each(key(0), [waits(total) for total in TOTALS], precision=0.02)
    assert results[0].warnings == () and "interrupted" in results[-1].warnings[0]


@pytest.mark.parametrize(
    ("listed", "options", "message"),
    [
        ({"a": waits(1.0)}, {}, "pass its values"),
        (waits(1.0), {}, "call rvjax.estimate"),
        ([waits(1.0), "ising"], {}, "must come from rvjax.models"),
        ([waits(1.0)], {"precision": 3}, "between 0 and 1"),
        ([waits(1.0)], {"num_draws": 1, "num_chains": 1}, "at least 4"),
        ([waits(1.0)], {"checkpoint": "run.npz"}, "no checkpoint"),
        ([waits(1.0)], {"plan": None}, "no option 'plan'"),
    ],
)
def test_a_fault_in_the_call_is_raised_before_any_fit(listed, options, message, monkeypatch):
    monkeypatch.setattr("rvjax._inference.monitor.Monitor.loop", lambda *args: pytest.fail("it began to run"))
    with pytest.raises((ValueError, TypeError), match=message):
        rvjax.estimate_each(key(0), listed, **options)


def test_no_models_give_no_results():
    assert len(results := rvjax.estimate_each(key(0), [])) == 0 and results.to_pandas().empty
