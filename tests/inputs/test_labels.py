"""Labelled inputs, which must give the model that plain arrays in the right order give."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from truth import assert_mean, gradient, key

import rvjax
from rvjax import latent, models, priors
from rvjax._core.remarks import data_leaves
from rvjax._inputs.trees import join_tree
from rvjax.models._series.timeline import read_series

pytestmark = pytest.mark.versions

GENERATOR = np.random.default_rng(0)
DAYS = pd.date_range("2024-03-01", periods=12)
TABLE = pd.DataFrame(GENERATOR.normal(size=(12, 2)), DAYS, ["y", "rain"])
Y, RAIN = TABLE.y.to_numpy(), TABLE.rain.to_numpy()
MIXED, OTHER = GENERATOR.permutation(12), GENERATOR.permutation(12)
MATRIX = np.array([[0.9, 0.1], [0.3, 0.7]])
PARAMETERS = {"prior": priors.Flat(), "init": [1.0]}
CHAIN = {"initial": lambda theta: jnp.array([0.5, 0.5]), "transition": lambda theta: jnp.asarray(MATRIX)}


def wet(y, state, theta, covariates):
    return norm.logpdf(y, 4 * state.astype(float) + theta[0] * covariates["rain"])


def dry(y, state, theta):
    return norm.logpdf(y, 4 * state.astype(float) * theta[0])


def regimes(y, covariates=None, **options):
    emission = dry if covariates is None else wet
    return models.HiddenMarkov(y, **CHAIN, log_emission=emission, covariates=covariates, **PARAMETERS, **options)


def pushed(x, theta, covariates):
    return covariates["rain"] - theta[0] * x


def sde(times, y, covariates=None, **options):
    drift = (lambda x, theta: -x) if covariates is None else pushed
    return models.SDE(drift, lambda x, theta: 1.0, times, y, covariates=covariates, **PARAMETERS, **options)


def assert_same(model, expected):
    """Equal leaves are also what lets a checkpoint resume."""
    assert model.notes() == expected.notes() and model.parameter_names == expected.parameter_names
    for leaf, other in zip(data_leaves(model), data_leaves(expected), strict=True):
        np.testing.assert_array_equal(leaf, other)


def read(y, covariates=None, times=None, is_discrete=True):
    unit = "day" if times is not None and np.asarray(times).dtype.kind in "MO" else None
    timeline, rows = read_series(y, times, unit, covariates, is_discrete)
    rain = None if covariates is None else np.asarray(rows.covariates["rain"])
    return timeline, np.asarray(rows.observations), rain, rows.remarks


# Series.

YEARS = TABLE.set_axis(range(1990, 2002))
NUMBERED = TABLE.rename_axis("date").reset_index()
LONGER = TABLE.reindex(pd.date_range("2024-02-20", periods=40), fill_value=9.0)
TOKYO = TABLE.set_axis(pd.date_range(DAYS[0], periods=12, tz="Asia/Tokyo"))
SORTED = TABLE.set_axis(MIXED)


@pytest.mark.parametrize(
    ("y", "covariates", "times"),
    [
        (TABLE.y, TABLE[::-1], DAYS),
        (TABLE.y[::-1], TABLE[::-1], None),
        (TABLE.y[::-1], TABLE[::-1], DAYS[::-1]),
        (TABLE.y.iloc[MIXED], {"rain": TABLE.rain.iloc[OTHER]}, None),
        (Y, TABLE.iloc[MIXED], DAYS.to_numpy()),
        (TABLE.y, LONGER[::-1], None),
        (TABLE.y, {"rain": RAIN}, None),
        (NUMBERED.y, TABLE[::-1], NUMBERED.date),
        (NUMBERED.y[MIXED], NUMBERED.iloc[OTHER], NUMBERED.date[::-1]),
        (TABLE.y[::-1].to_xarray(), TABLE.iloc[MIXED].to_xarray(), None),
        (TABLE.y.to_period()[::-1], TABLE.to_period().iloc[MIXED], None),
        (TABLE.y.set_axis(DAYS.strftime("%Y-%m-%d"))[::-1], TABLE, None),
        (TABLE.y.set_axis(DAYS.date)[::-1], TABLE, None),
        (TABLE.y.set_axis(DAYS - DAYS[0])[::-1], TABLE.set_axis(DAYS - DAYS[0]), None),
        (pd.concat({"gauge": TABLE.y[::-1]}), TABLE, None),
        (TOKYO.y, TOKYO.tz_convert("UTC")[::-1], None),
        (TOKYO.y, TABLE[::-1], None),
        (YEARS.y[::-1], YEARS.iloc[MIXED], np.arange(1990, 2002)),
        (SORTED.y, SORTED.iloc[OTHER], None),
        (SORTED.y, SORTED, np.arange(12)),
        (TABLE.y, TABLE, np.arange(12.0)),
    ],
)
def test_a_series_is_joined_by_label_and_put_in_time_order(y, covariates, times):
    _, values, rain, remarks = read(y, covariates, times)
    np.testing.assert_array_equal([values, rain], [Y, RAIN])
    assert remarks == ()


def test_every_family_in_time_reads_its_labels():
    y, table = TABLE.y.iloc[MIXED], TABLE[["rain"]][::-1]
    assert_same(regimes(y, table), regimes(Y, {"rain": RAIN}))
    assert_same(sde(None, y, table, time_unit="day"), sde(np.arange(12), Y, {"rain": RAIN}))
    counts, options = pd.Series(np.arange(12) + 3, DAYS), {"population": 500, "observed": "prevalence"}
    assert_same(models.SIR(DAYS, counts[::-1], time_unit="day", **options), models.SIR(range(12), counts, **options))
    paths = [
        models.simulate_sde(key(0), pushed, lambda x, theta: 1.0, [1.0], DAYS, 0.0, time_unit="day", covariates=rows)
        for rows in (table, {"rain": RAIN})
    ]
    np.testing.assert_array_equal(*paths)


def test_an_sdes_coordinates_are_joined_to_its_columns():
    values = xr.DataArray(TABLE.rename_axis("date").T)
    noise, mean = pd.Series({"rain": 2.0, "y": 1.0}), pd.Series({"rain": 4.0, "y": 3.0})
    model = sde(None, values, time_unit="day", noise=noise, initial_mean=mean)
    assert_same(model, sde(np.arange(12), TABLE.to_numpy(), noise=[1.0, 2.0], initial_mean=[3.0, 4.0]))


def test_skipped_dates_are_missing_rows():
    gaps, kept = np.where(np.isin(np.arange(12), (3, 4, 9)), np.nan, Y), TABLE.drop(DAYS[[3, 4, 9]])
    assert_same(regimes(kept.y, TABLE[["rain"]]), regimes(gaps, {"rain": RAIN}))
    for y, times in ((kept.y.to_numpy(), kept.index), (kept.y, DAYS)):
        np.testing.assert_array_equal(read(y, times=times)[1], gaps)
    assert len(read(kept.y, times=kept.index, is_discrete=False)[1]) == 9


@given(
    st.sampled_from(["h", "24h", "D", "B", "W", "2W", "MS", "ME", "BME", "BMS", "QS", "BQE", "YS", "YE"]),
    st.sampled_from([None, "Asia/Tokyo", "Europe/London", "America/New_York"]),
    st.dates(pd.Timestamp("1975").date(), pd.Timestamp("2005").date()),
    st.booleans(),
)
def test_calendars_agree_with_pandas(frequency, zone, day, has_gap):
    dates = pd.date_range(day, periods=36, freq=frequency, tz=zone)
    y = pd.Series(np.arange(24.0), dates[:24])
    # A gap loses the index's frequency, and with it what tells 24 hours from a day.
    skipped = [5] * (has_gap and frequency != "24h")
    timeline, values, _, remarks = read(y.drop(y.index[skipped]) if skipped else y[::-1])
    assert np.flatnonzero(np.isnan(values)).tolist() == skipped and len(remarks) == (skipped and frequency == "B" or 0)
    for ahead in (12, dates[-1:]):
        assert timeline.clock.to_pandas(timeline.extended(ahead).labels).equals(dates)


def test_local_times_keep_their_calendar_without_a_frequency():
    dates = pd.date_range("2024-03-30", periods=16, freq="3h").tz_localize("Europe/London")
    weekdays = pd.bdate_range("2024-03-01", periods=16, tz="Asia/Tokyo")
    for index, times in ((dates, None), (weekdays, weekdays[:12].tz_convert(None))):
        timeline = read(TABLE.y.set_axis(index[:12]), times=times)[0].extended(4)
        assert timeline.clock.to_pandas(timeline.labels).equals(index)


@pytest.mark.parametrize(
    "frequency", ["bh", "SMS", "WOM-2TUE", pd.offsets.CustomBusinessDay(holidays=["2024-03-05", "2024-03-21"])]
)
def test_an_index_with_a_frequency_of_its_own_keeps_it(frequency):
    dates = pd.date_range("2024-03-01", periods=20, freq=frequency)
    timeline, values, _, remarks = read(TABLE.y.set_axis(dates[:12]))
    index = timeline.clock.to_pandas(timeline.extended(8).labels)
    assert len(values) == 12 and remarks == () and index.equals(dates) and index.freq == dates.freq


def test_a_unit_of_time_that_no_function_uses_leaves_the_model_as_its_checkpoints_know_it():
    assert_same(regimes(TABLE.y, time_unit="week"), regimes(Y))


def test_dates_that_repeat_in_order_keep_their_rows_with_a_warning():
    events = TABLE.set_axis(DAYS[:6].repeat(2))
    model = regimes(events.y, events[["rain"]])
    (note,) = model.notes()
    assert "repeats some dates" in note
    np.testing.assert_equal(data_leaves(model), data_leaves(regimes(Y, {"rain": RAIN})))
    with pytest.raises(ValueError, match="twice"):
        regimes(events.y, events[["rain"]][::-1])


@pytest.mark.parametrize(
    ("y", "covariates", "times", "message"),
    [
        (TABLE.y, TABLE[1:], None, "2024-03-01, which covariates lacks"),
        (TABLE.y, TABLE.shift(1, "D"), DAYS, "2024-03-01, which covariates lacks"),
        (TABLE.y, TABLE.shift(365, "D"), None, "12 of 12 are not found"),
        (TABLE.y, pd.concat([TABLE, TABLE[:1]]), None, "lists 2024-03-01 twice"),
        (TABLE.y, None, DAYS[1:], "2024-03-01, which times lacks"),
        (pd.concat([TABLE.y, TABLE.y[:1]]), None, None, "repeated"),
        (TABLE.y.set_axis(DAYS.where(DAYS[2] != DAYS)), None, None, "row 2 is missing"),
        (TABLE.y[::-1], {"rain": RAIN}, None, "could follow either"),
        (Y, TABLE[::-1], None, "could follow either"),
        (TABLE.y[::-1], None, np.arange(12), "could follow either"),
        (SORTED.y, NUMBERED, None, "only the default numbers"),
        (YEARS.y, YEARS.set_axis(range(1991, 2003)), np.arange(1990, 2002), "1990, which covariates lacks"),
        (TABLE.y.drop(DAYS[4]), TABLE.drop(DAYS[4]), None, "skips 1 date.*2024-03-05"),
        (Y[1:], {"rain": RAIN[1:]}, DAYS.delete(4), "skips 1 date.*2024-03-05"),
    ],
)
def test_a_series_that_has_two_readings_or_none_is_refused(y, covariates, times, message):
    with pytest.raises(ValueError, match=message):
        read(y, covariates, times)


MONTHS = pd.date_range("2024", periods=12, freq="MS")
SHOP_HOURS = pd.to_datetime([f"2024-03-0{day} {hour}:00" for day in (4, 5, 6, 7) for hour in (10, 11, 12)])


@pytest.mark.parametrize(
    ("y", "covariates", "times", "message"),
    [
        (TABLE.y.set_axis(MONTHS), TABLE.set_axis(MONTHS + pd.offsets.MonthEnd())[::-1], None, "no label in common"),
        (TABLE.y.set_axis(DAYS.strftime("%d/%m/%Y")), None, None, "pandas.to_datetime"),
        (YEARS.y[::-1], None, None, "does not increase"),
        (TABLE.y.set_axis(DAYS[0] + pd.to_timedelta(np.arange(12) ** 3, "s")), None, None, "unevenly spaced"),
        (Y, YEARS, np.arange(1991, 2003), "most of the times but not 2002"),
        (
            TABLE.y.set_axis(pd.bdate_range("2024", periods=12, freq="C", weekmask="1010100").values),
            None,
            None,
            "never",
        ),
        (Y, None, np.append(np.arange(11), 15), "unevenly spaced"),
        (TABLE.y.drop(DAYS[4]), None, np.arange(11), "each row is one step"),
        (TABLE.y.set_axis(SHOP_HOURS), None, None, "closing times"),
    ],
)
def test_a_doubtful_series_gets_a_warning(y, covariates, times, message):
    _, _, rain, (remark,) = read(y, covariates, times)
    assert message in remark and (rain is None or np.array_equal(rain, RAIN))


@pytest.mark.parametrize(
    ("times", "ahead", "later", "asked"),
    [
        (None, [13, 16], np.arange(12, 17), [13, 16]),
        (np.arange(12) / 2, [7.0], [6.0, 6.5, 7.0], [14]),
        (DAYS, DAYS[-1] + pd.Timedelta(days=3), pd.date_range("2024-03-13", periods=3), [14]),
        (TOKYO.index, [pd.Timestamp("2024-03-14")], pd.date_range("2024-03-12 15:00", periods=2), [13]),
    ],
)
def test_a_later_time_is_as_many_steps_away_as_it_lies_ahead(times, ahead, later, asked):
    timeline = read(Y, times=times)[0].extended(ahead)
    np.testing.assert_array_equal(timeline.labels[12:], later)
    assert timeline.asked.tolist() == asked


@pytest.mark.parametrize(
    ("times", "ahead", "message"),
    [
        (None, [12.5], "not a whole number of steps"),
        (pd.bdate_range("2024-03-01", periods=12), [pd.Timestamp("2024-03-23")], "next step is at 2024-03-19"),
        (np.arange(12) ** 2, [500], "not known how many steps"),
        (DAYS, [DAYS[-1]], "times after 2024-03-12"),
    ],
)
def test_a_time_between_steps_is_refused(times, ahead, message):
    with pytest.raises(ValueError, match=message):
        read(Y, times=times)[0].extended(ahead)


def test_later_covariates_are_joined_by_date_and_by_column():
    model, later = regimes(TABLE.y, TABLE[["rain"]]), pd.date_range("2024-03-13", periods=3)
    table = pd.DataFrame({"rain": [1.0, 2.0, 3.0]}, later)
    np.testing.assert_array_equal(model.extended(later[-1:], table[::-1])._covariates["rain"][12:], [1, 2, 3])
    with pytest.raises(ValueError, match="3 steps ahead.*a row for every step"):
        model.extended(later[-1:], table[-1:])
    with pytest.warns(RuntimeWarning, match="does not increase"):
        model.extended(3, table.set_axis([2003, 2002, 2001]))
    timeline = read_series(Y, DAYS, "day", xr.DataArray(TABLE), True)[0].extended(1)
    found = timeline.later_covariates(12, xr.DataArray(pd.DataFrame({"rain": 2.0, "y": 1.0}, later[:1])))
    assert found.tolist() == [[1.0, 2.0]]


@pytest.mark.slow
def test_a_forecast_for_one_date_has_its_zone_and_the_forward_algorithms_answer():
    y = TOKYO.y.mask(np.arange(12) == 11, 8.0)  # plainly in state 1
    model, dates = regimes(y[::-1]), pd.date_range(y.index[-1], periods=5)[1:]
    table = latent.forecast(key(0), model, [1.0], 4, num_draws=4000).states.to_pandas()
    assert table.index.equals(dates) and table.index.tz == dates.tz and table.index.freq == dates.freq
    states = latent.forecast(key(0), model, [1.0], dates[[0, 3]], num_draws=4000).states
    assert states.to_pandas().index.equals(dates[[0, 3]])
    assert_mean(states.values, [np.linalg.matrix_power(MATRIX, steps)[1, 1] for steps in (1, 4)])


@pytest.mark.slow
def test_covariates_listed_newest_first_give_the_forward_algorithms_score():
    def log_likelihood(slope):
        chances, total = np.full(2, 0.5), 0.0
        for y, rain in zip(Y, RAIN, strict=True):
            joint = chances * np.exp(-((y - 4 * np.arange(2) - slope[0] * rain) ** 2) / 2)
            chances, total = joint / joint.sum() @ MATRIX, total + np.log(joint.sum())
        return total

    model = regimes(TABLE.y, TABLE[["rain"]][::-1], times=DAYS, time_unit="day")
    np.testing.assert_allclose(rvjax.score(key(0), model, [1.5]), gradient(log_likelihood, np.array([1.5])), rtol=1e-4)


@pytest.mark.slow
def test_plotted_data_are_joined_to_the_rows():
    layout = latent._draws.Layout(DAYS.to_numpy(), "time", "state")
    figure = rvjax.plots.bands(latent.Draws(np.zeros((5, 12)), layout), data=TABLE.y[:1:-1])
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_ydata(), np.append([np.nan] * 2, Y[2:]))


# Mixed models.

PEOPLE = pd.DataFrame(
    {"y": [0, 1, 2] * 4, "x": RAIN, "school": [*"aabbccddabcd"], "trials": 2 + MIXED}, [*"lkjihgfedcba"]
)


def effects(y=PEOPLE.y, x=PEOPLE[["x"]], groups=PEOPLE.school, trials=PEOPLE.trials):
    return models.RandomEffectsLogistic(y, x, groups, trials=trials, parameter_names=["x", "log_sd"])


def test_a_mixed_models_rows_are_joined_by_label():
    expected = effects(*(PEOPLE[name].to_numpy() for name in ("y", ["x"], "school", "trials")))
    model = effects(PEOPLE.y, PEOPLE[["x"]][::-1], PEOPLE.school.iloc[MIXED], PEOPLE.trials.iloc[OTHER])
    assert_same(model, expected)
    assert model.labels(of_data=True).tolist() == PEOPLE.index.tolist()
    assert_same(effects(PEOPLE.y.to_xarray(), xr.DataArray(PEOPLE[["x"]][::-1], dims=("index", "k")).T), expected)
    panel = PEOPLE.set_index(["school", "trials"], drop=False)
    assert_same(effects(panel.y, panel[["x"]].swaplevel()[::-1], panel.school, panel.trials), expected)
    by_school = PEOPLE.set_index("school", drop=False)
    wealth = pd.DataFrame({"x": [4.0, 3.0, 2.0, 1.0]}, [*"dcba"])
    spread = by_school.school.map(wealth.x).to_numpy()[:, None]
    assert_same(effects(by_school.y, wealth, by_school.school, 2), effects(x=spread, trials=2))


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({"x": PEOPLE[["x"]].rename({"a": "A"})}, "'a', which covariates lacks.*Did you mean 'A'"),
        ({"x": PEOPLE[["x"]][::-1], "groups": PEOPLE.school.to_numpy()}, "groups has no labels"),
        ({"y": PEOPLE.y.set_axis(MIXED), "x": PEOPLE[["x"]].reset_index(drop=True)}, "only the default numbers"),
        ({"x": PEOPLE[["x"]].set_axis(MIXED), "groups": PEOPLE.school.set_axis(OTHER)}, "could follow either"),
    ],
)
def test_rows_with_two_readings_are_refused(inputs, message):
    with pytest.raises(ValueError, match=message):
        effects(**inputs)


def test_groups_that_differ_by_case_or_spaces_get_a_warning():
    (note,) = effects(groups=PEOPLE.school.mask(np.arange(12) == 0, "A ")).notes()
    assert "differ only by case or spaces" in note and "['A ', 'a']" in note
    assert effects(groups=pd.Series([1, "1", "b"] * 4)).labels().tolist() == ["1", "b"]


def test_a_pytree_of_tables_is_joined_by_group_and_by_column():
    def build(data):
        return models.LatentVariable(
            data, lambda z, theta, row: -(z**2) - ((row["y"] - z * row["x"]) ** 2).sum(), grouped=True, **PARAMETERS
        )

    x = pd.DataFrame(GENERATOR.normal(size=(12, 2)), sorted(PEOPLE.index), ["first", "second"])
    y = x**2
    model = build({"x": x.iloc[MIXED, ::-1], "y": y})
    assert_same(model, build({"x": x.to_numpy(), "y": y.to_numpy()}))
    assert model.labels().tolist() == x.index.tolist()
    with pytest.raises(ValueError, match=r"'a', which data\['x'\] lacks"):
        build({"x": x[1:], "y": y})


def test_tables_in_a_pytree_are_joined_only_where_they_hold_the_same_labels():
    x, ties = PEOPLE.x.sort_index(), pd.DataFrame(np.outer(Y, RAIN), *[sorted(PEOPLE.index)] * 2)
    image = xr.DataArray(np.arange(9.0).reshape(3, 3), {"down": [2, 1, 0], "across": [0, 1, 2]})
    tree = {"x": x, "ties": ties.iloc[MIXED, OTHER], "other": YEARS.y[::-1], "images": (image, image.T[::-1])}
    expected = {"x": x, "ties": ties, "other": Y[::-1], "images": (image, image)}
    joined = join_tree("data", tree)
    jax.tree.map(np.testing.assert_array_equal, jax.tree.map(np.asarray, joined.tree), expected)
    assert joined.remarks == () and "share only some labels" in join_tree("data", [TABLE[1:], TABLE[:-1]]).remarks[0]
    with pytest.raises(ValueError, match=r"data\[2\] has no labels"):
        join_tree("data", [x, x[::-1], Y])


def test_a_custom_models_data_are_joined():
    def build(data):
        return models.GibbsRandomField(data, lambda y: y["a"] @ y["b"], sweep=lambda key, y, theta: y, **PARAMETERS)

    assert_same(build({"a": TABLE.y.iloc[MIXED], "b": TABLE.rain[::-1]}), build({"a": Y, "b": RAIN}))


def test_a_questionnaires_columns_are_joined_by_person():
    answers = (TABLE > 0).set_axis(PEOPLE.index).sort_index()
    expected = models.IsingNetwork(answers)
    assert_same(models.IsingNetwork({"y": answers.y, "rain": answers.rain[::-1]}), expected)
    assert_same(models.IsingNetwork(answers.to_xarray()), expected)


# Lattices.

SITES = {"lat": [53.3, 53.2, 53.1, 53.0], "lon": [350.0, 355.0, 0.0, 5.0]}
SPINS, HEIGHT, HOLES = (
    xr.DataArray(values, SITES)
    for values in (GENERATOR.integers(2, size=(4, 4)), GENERATOR.normal(size=(4, 4)), np.arange(16).reshape(4, 4) == 6)
)


@pytest.mark.parametrize(
    "change",
    [
        lambda grid: grid.T,
        lambda grid: grid[[2, 0, 3, 1], ::-1],
        lambda grid: grid.assign_coords(lat=grid.lat.astype("float32"))[::-1],
        lambda grid: grid.to_pandas().T[::-1],
        lambda grid: grid.to_pandas().rename_axis(index=None, columns=None).T,
    ],
)
def test_masks_and_covariates_meet_their_sites(change):
    expected = models.Autologistic(SPINS.values, {"height": HEIGHT.values}, mask=HOLES.values)
    assert_same(models.Autologistic(SPINS, {"height": change(HEIGHT)}, mask=change(HOLES)), expected)
    for family in (models.Ising, models.Potts):
        assert_same(family(SPINS, mask=change(HOLES)), family(SPINS.values, mask=HOLES.values))


def test_coordinates_place_the_sites():
    stack = xr.concat([HEIGHT, HEIGHT**2], "band")
    expected = models.Autologistic(SPINS.values[::-1], np.moveaxis(stack.values, 0, 2)[::-1])
    assert_same(models.Autologistic(SPINS[[2, 0, 3, 1]], stack), expected)
    assert "unevenly spaced" in models.Ising(SPINS.assign_coords(lat=[1, 2, 3, 7])).notes()[-1]
    with pytest.raises(ValueError, match="default numbers out of order"):
        models.Ising(pd.DataFrame(SPINS.values).iloc[[2, 0, 3, 1]])
    with pytest.raises(ValueError, match="mask has no labels"):
        models.Autologistic(SPINS, {"height": HEIGHT.T}, mask=HOLES.values)


# Outcomes on a graph.

REGIONS = pd.DataFrame({"ill": np.arange(12) < 6, "income": RAIN}).iloc[MIXED]
ROW = 1 * (abs(MIXED[:, None] - MIXED) == 1)  # neighbours along a line, in the order of the table's rows
# Ten pairs of neighbours agree, and one does not.
STATISTICS = [0, np.where(np.arange(12) < 6, RAIN, -RAIN).sum(), 9]


def test_a_graphs_default_numbers_are_not_taken_for_identities():
    arguments, graph = (REGIONS.ill, REGIONS[["income"]]), nx.from_numpy_array(ROW)
    with pytest.raises(ValueError, match="default numbers.*node_key=False"):
        models.Autologistic(*arguments, graph=graph)
    with pytest.raises(ValueError, match="default numbers.*node_key=False"):
        models.ERGM(graph, "edges + nodecov(income)", nodes=REGIONS)
    assert "default numbers" not in repr(models.ERGM(graph, "edges", nodes=REGIONS))
    pairs, reversed_ = np.argwhere(np.triu(ROW)).tolist(), nx.path_graph(range(11, -1, -1))
    assert "default numbers" in repr(models.ERGM(pairs, "edges + nodecov(income)", nodes=REGIONS))
    reversed_.graph["near"] = pd.DataFrame(np.outer(Y, Y))
    assert "default numbers" in repr(models.ERGM(reversed_, "edges + edgecov(near)"))
    by_row = models.Autologistic(*arguments, graph=graph, node_key=False)
    by_number = models.Autologistic(*arguments, graph=nx.path_graph(12))
    named = models.Autologistic(*(table.rename_axis("id") for table in arguments), graph=nx.path_graph(12))
    for model in (by_row, by_number, named):
        np.testing.assert_allclose(model.observed_statistics, STATISTICS)
        assert ("default numbers" in repr(model)) == (model is by_number)


def test_outcomes_take_codes_coordinates_and_ranks():
    coded = REGIONS.set_axis([f"{1001 + number:05d}" for number in REGIONS.index])
    graph = nx.relabel_nodes(nx.from_numpy_array(ROW), dict(enumerate(coded.index)))
    for model in (
        models.Autologistic(coded.ill, coded[["income"]], graph=ROW),
        models.Autologistic(coded.ill[::-1].to_xarray(), xr.DataArray(coded[["income"]].iloc[OTHER]), graph=graph),
        models.Autologistic(coded.ill, coded[["income"]][::-1].to_xarray(), graph=graph),
    ):
        np.testing.assert_allclose(model.observed_statistics, STATISTICS)
    ranked = REGIONS.sort_index().reset_index(drop=True).assign(place=OTHER)
    model = models.Autologistic(ranked.ill, ranked[["income", "place"]], graph=nx.path_graph(12))
    np.testing.assert_allclose(model.observed_statistics, np.insert(STATISTICS, 2, OTHER[:6].sum() - OTHER[6:].sum()))
