"""Rules that hold for every model family. A family joins by a row in tests/families.py."""

import dataclasses
import functools
import inspect
import pickle
import warnings

import chex
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from families import COMPOSITES, FAMILIES
from truth import SIGMAS, assert_near, key

import rvjax
from rvjax import latent, models, networks, scores
from rvjax._core.remarks import data_leaves
from rvjax._core.status import Status
from rvjax._inference.evidence import data_digests
from rvjax._storage import serial
from rvjax.models._gibbs import GibbsModel
from rvjax.models._latent.base import LatentModel
from rvjax.models._series.series import Series

every_family = pytest.mark.parametrize("name", FAMILIES)


def inputs_of(name, seed=0):
    return FAMILIES[name].inputs(np.random.default_rng(seed))


def build(name, seed=0, **changes):
    return getattr(models, name.split()[0])(**inputs_of(name, seed) | FAMILIES[name].settings | changes)


def theta_of(name):
    return np.float32(FAMILIES[name].theta)


def digest(model):
    return serial.digest(data_leaves(model))


def stack(*trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def member(batch, place):
    return jax.tree.map(lambda leaf: leaf[place], batch)


def test_every_family_has_a_row():
    exported = {name for name in models.__all__ if inspect.isclass(getattr(models, name))}
    assert exported == {name.split()[0] for name in FAMILIES} | set(COMPOSITES)


def shuffled(value, generator):
    """The same facts under the same labels, in another order."""
    if isinstance(value, dict):
        return {name: shuffled(part, generator) for name, part in value.items()}
    if isinstance(value, xr.DataArray):
        return value.isel({dim: generator.permutation(size) for dim, size in value.sizes.items()}).transpose()
    if isinstance(value, pd.DataFrame) and value.index.equals(value.columns):
        value = value.iloc[:, generator.permutation(len(value))]
    return value.iloc[generator.permutation(len(value))] if isinstance(value, pd.DataFrame | pd.Series) else value


@jax.jit
def sum_over_rows(model, theta):
    assert not isinstance(model, Series), "time gives a series one order"
    if isinstance(model, models.LatentVariable):
        return jax.vmap(model._log_density, (None, None, 0))(0.5, theta, model._data).sum()
    return model.data_statistics(theta[None]) if isinstance(model, GibbsModel) else model.log_likelihood(theta)


@every_family
@pytest.mark.versions
def test_shuffling_labelled_inputs_changes_nothing(name):
    """The leading input may set the order of the rows, so then only sums over rows are compared."""
    model, generator = build(name), np.random.default_rng(1)
    for _ in range(3):
        first, *others = (mixed := shuffled(inputs_of(name), generator))
        if not isinstance(mixed[first], dict):
            assert digest(build(name, **{other: mixed[other] for other in others})) == digest(model)
        if digest(again := build(name, **mixed)) != digest(model):
            np.testing.assert_allclose(*(sum_over_rows(x, theta_of(name)) for x in (again, model)), rtol=1e-5)
        assert again.notes() == model.notes()


def labels_of(model):
    """All that a model holds besides numbers."""
    found = [repr(model).splitlines()[1:], model.notes()]
    if isinstance(model, LatentModel):
        found += [list(model.labels()), list(model.labels(of_data=True))]
    return found + [model.network().nodes] if isinstance(model, models.ERGM) else found


through_jit = jax.jit(lambda model: model)


@every_family
@pytest.mark.versions
def test_a_second_model_keeps_its_data_and_labels_through_jit_stacking_and_pickling(name):
    first, second = build(name, 0), build(name, 1)
    assert digest(first) != digest(second)
    through_jit(first)
    both = stack(first, second)
    for found in (through_jit(second), member(both, 1), pickle.loads(pickle.dumps(second))):
        assert digest(found) == digest(second)
        assert labels_of(found) == labels_of(second)
    assert labels_of(member(pickle.loads(pickle.dumps(both)), 1)) == labels_of(second)


def as_arrays(name, seed=0):
    """The family's inputs without their labels: those that may be traced, and the rest."""
    inputs = inputs_of(name, seed)

    def plain(argument, value):
        if argument == "covariates" and isinstance(value, pd.DataFrame) and "observations" in inputs:
            value = dict(value)
        return jax.tree.map(np.asarray, value)

    data = {argument: plain(argument, value) for argument, value in inputs.items() if argument not in STRUCTURE}
    fixed = {argument: value for argument, value in inputs_of(name).items() if argument in STRUCTURE}
    fixed = {argument: value if argument == "times" else np.asarray(value) for argument, value in fixed.items()}
    return data, fixed | FAMILIES[name].settings | WITHOUT_LABELS.get(name, {})


STRUCTURE = ("mask", "graph", "groups", "times")
WITHOUT_LABELS = {
    "Potts": {"num_colours": 3},
    **dict.fromkeys(["OrdinalNetwork", "OrdinalNetwork in groups"], {"levels": {0: range(3), 1: range(2)}}),
    "StateSpace": {"time_unit": None},
    "HiddenMarkov": {"time_unit": None},
}
every_traceable_family = pytest.mark.parametrize("name", [name for name in FAMILIES if name != "ERGM"])


@every_traceable_family
def test_traced_data_give_the_eager_model(name):
    (first, fixed), (second, _) = as_arrays(name, 0), as_arrays(name, 1)

    def build_from(data):
        return getattr(models, name.split()[0])(**data, **fixed)

    expected = build_from(second)
    found = member(jax.jit(jax.vmap(build_from))(stack(first, second)), 1)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for one, other in zip(data_leaves(found), data_leaves(through_jit(expected)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-6, strict=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@every_traceable_family
def test_traced_data_give_the_eager_score_or_nan_where_they_would_be_refused(name):
    data, fixed = as_arrays(name)
    data = jax.tree.map(np.float32, data)

    def score_of(data):
        model = getattr(models, name.split()[0])(**data, **fixed)
        return rvjax.score(key(0), model, theta_of(name), **cheap_scores(model))

    leaves, structure = jax.tree.flatten(data)
    batch = [data]
    for place in range(len(leaves)):
        changed = [leaf.copy() for leaf in leaves]
        changed[place].flat[-1] = np.inf
        batch.append(jax.tree.unflatten(structure, changed))
    found = jax.jit(jax.vmap(score_of))(stack(*batch))
    np.testing.assert_allclose(found[0], score_of(data), rtol=1e-3, atol=1e-3)
    assert np.isnan(found[1:]).any(1).all()


def later_covariates(name):
    return {"rain": np.array([0.5, -0.5])} if "covariates" in inputs_of(name) else None


def predictions(name, model, draws):
    """From every function of `rvjax.latent` that suits the model."""
    if not isinstance(model, LatentModel):
        return []
    found = [function(key(1), model, draws, num_draws=4) for function in (latent.states, latent.predict)]
    if isinstance(model, Series):
        found += latent.forecast(key(1), model, draws, 2, num_draws=4, covariates=later_covariates(name))
    return found


def assert_same_predictions(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one.values, other.values, rtol=1e-3, atol=1e-4)
        np.testing.assert_array_equal(one.index, other.index)


NUM_DRAWS = 16


def cheap_scores(model):
    """The options that compile soonest."""
    if isinstance(model, models.Tractable):
        return {}
    method = scores.Fisher(False, num_rounds=1) if isinstance(model, LatentModel) else scores.Plain(num_sweeps=4)
    return {"num_simulations": 4, "score_method": method}


def draws_near(name):
    return np.float32(theta_of(name) + np.random.default_rng(0).uniform(-0.05, 0.05, (NUM_DRAWS, len(theta_of(name)))))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@every_family
def test_a_second_model_under_jit_and_vmap_gives_its_eager_result(name):
    def answers(model):
        estimates = rvjax.score(key(0), model, draws_near(name), **cheap_scores(model))
        return estimates, predictions(name, model, theta_of(name))

    first, second, program = build(name, 0), build(name, 1), jax.jit(jax.vmap(answers))
    estimates, expected = answers(second)
    # The program is traced with the first model in front, and then reused with the second there.
    before, after = program(stack(first, second)), program(stack(second, first))
    assert not np.allclose(member(before, 0)[0], estimates, rtol=1e-2)
    for found in (member(before, 1), member(after, 0)):
        np.testing.assert_allclose(found[0], estimates, rtol=1e-3, atol=1e-3)
        assert_same_predictions(found[1], expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@every_family
def test_a_plan_for_one_model_fits_another_under_jit_and_vmap_as_the_host_does(name):
    first, second = build(name, 0), build(name, 1)
    plan = pickle.loads(pickle.dumps(rvjax.tune(key(0), first, precision=0.05)))
    found = member(jax.jit(jax.vmap(lambda x: rvjax.estimate(key(1), x, plan=plan)))(stack(first, second)), 1)
    expected = rvjax.estimate(key(2), second, precision=0.05)
    assert not found.status & ~expected.status & ~Status.TARGET_MISSED, found
    assert_near(found, expected.mean, expected.mcse)
    assert found.names == expected.names and set(expected.notes) <= set(found.warnings)


def with_divergences(draws, weights):
    result = rvjax.reduce_variance(draws, np.zeros_like(draws), weights=weights, control=LINEAR)
    return dataclasses.replace(result, status=np.int32(Status.DIVERGENT), details={})


LINEAR = rvjax.Polynomial(1, fit="least_squares")


@pytest.mark.slow
@every_family
def test_an_estimate_from_draws_keeps_their_weights_and_warnings_and_is_saved_whole(name, tmp_path):
    draws, weights = draws_near(name), np.float32(np.arange(1, NUM_DRAWS + 1))
    model, source = build(name), with_divergences(draws, weights)
    result = rvjax.estimate(key(0), model, draws=source, **cheap_scores(model), control=LINEAR)
    np.testing.assert_allclose(result.plain_mean, np.average(draws, 0, weights), rtol=1e-5)
    assert any("divergences" in text for text in result.warnings)
    rvjax.save(tmp_path / "result", result)
    for again in (rvjax.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        chex.assert_trees_all_equal(again, result)
        assert again.warnings == result.warnings and again.names == result.names


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in FAMILIES if issubclass(getattr(models, name.split()[0]), LatentModel | models.ERGM)]
)
def test_predictions_keep_the_weights_and_warnings_of_their_draws(name):
    """All the weight is on the last draw, which is far from the others."""
    model, theta = build(name), theta_of(name)
    draws = np.vstack([draws_near(name)[1:] + 1, theta])
    source = with_divergences(draws, np.float32(np.arange(NUM_DRAWS) == NUM_DRAWS - 1))

    def predict(given):
        if isinstance(model, models.ERGM):
            return networks.tie_probabilities(key(0), model, given, num_networks=4)
        return predictions(name, model, given)

    with pytest.warns(RuntimeWarning, match="divergences"):
        found = predict(source)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The draws came")
        expected = predict(theta)
    if isinstance(model, models.ERGM):
        return pd.testing.assert_frame_equal(found, expected)
    assert_same_predictions(found, expected)
    assert {one.warnings for one in found} == {source.warnings} and {one.warnings for one in expected} == {()}


def reading_past_the_end(function):
    @functools.wraps(function)
    def changed(*arguments, **keywords):
        bound = inspect.signature(function).bind(*arguments, **keywords)
        theta = bound.arguments["theta"]
        bound.arguments["theta"] = theta + theta[len(theta) + 3]
        return function(*bound.args, **bound.kwargs)

    return changed


def log_prior(theta):
    return -(theta**2).sum()


def functions_of_theta(name):
    given = FAMILIES[name].settings | {"prior": log_prior}
    return {
        argument: value
        for argument, value in given.items()
        if inspect.isfunction(value) and "theta" in inspect.signature(value).parameters
    }


@every_family
def test_other_data_have_other_digests_and_another_prior_has_the_same(name):
    first, second = (set(data_digests(build(name, seed))) for seed in (0, 1))
    if name == "ERGM":  # its rows differ only in their labels
        second = set(data_digests(build(name, graph=inputs_of(name)["graph"] * np.triu(np.ones((8, 8), int)))))
    assert name == "Tractable" or not (first <= second or second <= first)  # it has no evidence
    assert set(data_digests(build(name, prior=rvjax.priors.Uniform(0, 3)))) == first


@every_family
@pytest.mark.versions
def test_an_index_past_the_end_of_theta_is_refused(name):
    for argument, function in functions_of_theta(name).items():
        with pytest.raises(
            ValueError, match=rf"{argument}.*\b{len(theta_of(name)[: FAMILIES[name].under_prior]) + 3}\b"
        ):
            build(name, **{argument: reading_past_the_end(function)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The simulations may be too short.*particle")
@every_family
def test_a_likelihood_has_the_models_own_score_or_is_refused(name):
    centre = theta_of(name)[: FAMILIES[name].under_prior]
    model = build(name, prior=rvjax.priors.Truncated(rvjax.priors.Normal(centre, 0.1), centre - 0.25))
    if isinstance(model, LatentModel) and not model.describe().is_tractable:
        with pytest.raises(TypeError, match="latent variables.*rvjax.estimate"):
            rvjax.likelihood(key(0), model)
        return
    loglik = pickle.loads(pickle.dumps(rvjax.likelihood(key(0), model)))
    slope = jax.jit(lambda own: jax.grad(own)(theta_of(name)))(loglik)
    options = cheap_scores(model) | (
        {"score_method": scores.Plain(num_sweeps=64)} if isinstance(model, GibbsModel) else {}
    )
    rows = np.asarray(
        rvjax.score(key(1), model, np.tile(theta_of(name), (512, 1)), **options)
    )  # the prior adds nothing
    # The likelihood has at least 2,048 simulations too, each worth half an independent one.
    assert (np.abs(slope - rows.mean(0)) <= SIGMAS * rows.std(0) * np.sqrt(3 / len(rows)) + 1e-3).all()


every_composite = pytest.mark.parametrize("name", COMPOSITES)


def composite(name, seed=0, **changes):
    return COMPOSITES[name](np.random.default_rng(seed), **changes)


def density_of(model):
    joint, start = model.example()
    return jax.jit(lambda: joint.at(start + 0.3)[:2])()


@every_composite
@pytest.mark.promotes
def test_a_composite_joins_by_label_pickles_and_refuses_what_it_cannot_do(name):
    model = composite(name)
    for again in (composite(name, reorder=lambda table: table[::-1]), pickle.loads(pickle.dumps(model))):
        chex.assert_trees_all_equal(density_of(again), density_of(model))
        assert list(again.parts()) == list(model.parts())
    assert not np.allclose(density_of(composite(name, 1))[1], density_of(model)[1])
    with pytest.raises(ValueError, match=r"\b5\b"):
        composite(name, prior=reading_past_the_end(log_prior))
    for function in (rvjax.sample, rvjax.tune, rvjax.log_evidence, rvjax.likelihood, rvjax.surrogate, rvjax.recommend):
        with pytest.raises(TypeError, match="only by rvjax.estimate"):
            function(key(0), model)
    with pytest.raises(TypeError, match="only by rvjax.estimate"):
        rvjax.score(key(0), model, np.zeros(len(model.parameter_names)))


@pytest.mark.slow
@pytest.mark.promotes
@every_composite
def test_a_composites_estimate_is_saved_whole(name, tmp_path):
    result = rvjax.estimate(key(0), composite(name), num_draws=64, control=LINEAR)
    rvjax.save(tmp_path / "result", result)
    for again in (rvjax.load(tmp_path / "result"), pickle.loads(pickle.dumps(result))):
        chex.assert_trees_all_equal(again, result)
        assert again.warnings == result.warnings and again.names == result.names
