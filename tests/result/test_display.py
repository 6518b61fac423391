"""The table's interval, the plots of many quantities, and the progress bar."""

import dataclasses
import io
import itertools
import sys
import threading

import numpy as np
import pytest
from scipy import stats

import rvjax
from rvjax._core.provenance import Approximation
from rvjax._inference import progress

NAMES = tuple(f"coupling[question {k}, $x_{k}^$]" for k in range(80))


@pytest.fixture(scope="module")
def wide():
    """80 normal parameters, of which two are correlated."""
    draws = np.random.default_rng(0).normal(size=(2, 1000, 80))
    result = rvjax.reduce_variance(draws, -draws, control=rvjax.Polynomial(1))
    draws[..., 70] = 0.8 * draws[..., 40] + 0.6 * draws[..., 70]
    return dataclasses.replace(result, values=draws, names=NAMES, parameter_names=NAMES)


def assert_are_quantiles(ends, law, count):
    exact = law.ppf([0.025, 0.975])
    assert (np.abs(np.ravel(ends) - exact) < 4 * (0.025 * 0.975 / count) ** 0.5 / law.pdf(exact)).all()


def test_the_interval_is_the_posteriors_and_is_in_every_table():
    draws = stats.gamma(3).rvs(20_000, random_state=0)
    result = rvjax.reduce_variance(draws, 2 / draws - 1, bounds=(0, np.inf), control=rvjax.Polynomial(1))
    assert_are_quantiles(ends := result.interval(), stats.gamma(3), len(draws))
    np.testing.assert_array_equal(result.to_pandas()[["2.5%", "97.5%"]].iloc[0], ends)
    header, row = (line.split() for line in str(result).splitlines()[:2])
    assert header[2:4] == ["2.5%", "97.5%"] and row[3:5] == [f"{end:.1f}" for end in ends]
    assert f"<td>{ends[1]:.1f}</td>" in result._repr_html_()
    # Weights of exp(-x) halve the scale, and leave an effective 42% of the draws.
    weighted = dataclasses.replace(result, weights=np.exp(-draws))
    assert_are_quantiles(weighted.interval(), stats.gamma(3, scale=0.5), 0.42 * len(draws) / 2)


def test_approximate_draws_are_narrowed_as_their_sd_was(wide):
    values = 1.2 * np.random.default_rng(1).normal(size=(2, 20_000, 1))
    result = dataclasses.replace(wide, values=values, mean=np.zeros(1), sd=np.ones(1), approximation=Approximation(0.0))
    assert_are_quantiles(result.interval(), stats.norm(), values.size)


def test_a_summary_or_a_result_with_no_values_has_no_interval(wide):
    draws = np.random.default_rng(0).normal(size=200)
    summary = rvjax.summaries.sd(
        rvjax.reduce_variance(draws, -draws, control=rvjax.Polynomial(1)), control=rvjax.Polynomial(1)
    )
    for result in (summary, dataclasses.replace(wide, values=None)):
        assert "97.5%" not in str(result)
        with pytest.raises(ValueError, match="has an interval"):
            result.interval()
    with pytest.raises(ValueError, match="between 0 and 1"):
        wide.interval(95)


def test_the_table_keeps_whole_names_within_100_columns(wide):
    names = ("nodematch.a very long attribute of the nodes.with a long level", *NAMES[1:])
    text = str(dataclasses.replace(wide, names=names))
    assert max(map(len, text.splitlines())) <= 100 and all(name in text for name in names)


def assert_apart(figure, texts):
    figure.savefig(io.BytesIO(), dpi=figure.dpi)
    boxes = [text.get_window_extent() for text in texts]
    assert not any(one.overlaps(other) for one, other in itertools.combinations(boxes, 2))


def test_a_forest_plot_shows_all_eighty_intervals_legibly(wide):
    figure = rvjax.plots.forest(wide)
    labels = [label for axes in figure.axes for label in axes.get_yticklabels()]
    assert tuple(label.get_text() for label in labels) == NAMES
    assert_apart(figure, labels)
    drawn = np.vstack([np.array(axes.collections[0].get_segments())[..., 0] for axes in figure.axes])
    np.testing.assert_allclose(drawn.T, wide.interval())


def test_a_pairs_plot_finds_the_correlated_parameters(wide):
    figure = rvjax.plots.pairs(wide)
    shown = {axes.get_xlabel().split()[-1] for axes in figure.axes if axes.get_xlabel()}
    assert len(shown) == 6 and {"$x_40^$]", "$x_70^$]"} < shown
    across, up = rvjax.plots.pairs(wide, [NAMES[40], NAMES[70]]).axes[1].lines[0].get_data()
    assert abs(np.corrcoef(across, up)[0, 1] - 0.8) < 4 * (1 - 0.8**2) / len(up) ** 0.5
    with pytest.raises(ValueError, match="up to 12"):
        rvjax.plots.pairs(wide, NAMES)


def test_panels_say_what_they_leave_out_and_shrink_when_many(wide):
    assert "first 12 of 80" in rvjax.plots.running_mean(wide).get_suptitle()
    figure = rvjax.plots.running_mean(wide, NAMES[:24])
    assert_apart(figure, [axes.title for axes in figure.axes])
    assert figure.get_figheight() < 10
    with pytest.raises(ValueError, match=r"and 60 more, not \['typo'\]"):
        rvjax.plots.trace(wide, [NAMES[0], "typo"])


@pytest.mark.slow
def test_a_density_plot_of_chosen_parameters_shows_those():
    draws = np.random.default_rng(0).normal([0, 10, 20], size=(500, 3))
    figure = rvjax.plots.density(rvjax.reduce_variance(draws, [0, 10, 20] - draws), ["theta[2]", "theta[0]"])
    for axes, centre in zip(figure.axes, (20, 0), strict=True):
        points, heights = axes.lines[0].get_data()
        np.testing.assert_allclose(heights, stats.norm.pdf(points, centre), atol=0.02)  # a kernel estimate's error


def test_the_time_left_covers_every_stage_and_forgets_compilation():
    call = progress.Progress()
    call.expect(steps=100, blocks=10, blocks_in_steps=50)
    assert call.seconds_left() is None
    call.advance(progress.STEPS, 10, seconds=30)
    call.advance(progress.STEPS, 10, seconds=1)
    assert call.seconds_left() == pytest.approx((80 + 50) * 0.1)
    call.advance(progress.STEPS, 80)
    call.advance(progress.BLOCKS, 2, seconds=4)
    assert call.seconds_left() == pytest.approx(16)
    call.begin("sampling", progress.STEPS, 200)
    assert call.seconds_left() == pytest.approx(36)


@pytest.mark.parametrize("has_forecast", [False, True])
def test_a_percentage_is_shown_only_with_a_forecast(has_forecast, monkeypatch):
    frames, is_drawn = [], threading.Event()

    class Screen(io.StringIO):
        def write(self, text):
            if "simulating" in text:
                frames.append(text)
                is_drawn.set()

    @progress.with_bar
    def call(**_):
        if has_forecast:
            progress.current().expect(steps=100)
            progress.current().advance(progress.STEPS, 10, seconds=1)
        progress.current().begin("simulating", None, 0)
        return is_drawn.wait(30)

    monkeypatch.setattr(sys, "stderr", Screen())
    assert call(progress=True)
    assert ("%" in frames[0], "left" in frames[0]) == (has_forecast, has_forecast)
