"""A checkpoint knows its model by what the user gave, and not by how the model holds it."""

import inspect
import pickle
import shutil

import jax
import numpy as np
import pytest
from families import SIZE
from scipy import stats
from stored_calls import CALLS, SAMPLES, arguments, build
from truth import key

import rvjax
from rvjax import models, priors, terms
from rvjax._inference import resume
from rvjax._inference.resume import input_digests, recall
from rvjax._storage import archive, formats
from rvjax.models._base import Model


def begin(path, model):
    recall(path, 30, model)[1].begin(call="test")
    return path


def shifted(tree):
    return jax.tree.map(lambda leaf: leaf + 1, tree)


def rolled(tree):
    """The same numbers in other places, which a sum would not notice."""
    return jax.tree.map(lambda leaf: np.roll(leaf, 1, 0), tree)


def relabelled(graph):
    return np.roll(graph, 1, (0, 1))


def scaled(function):
    def changed(*given, **named):
        return jax.tree.map(lambda leaf: 1.1 * leaf, function(*given, **named))

    changed.__signature__ = inspect.signature(function)
    return changed


def flipped(function):
    """For one that returns probabilities."""
    return lambda theta: function(theta)[..., ::-1]


def to(value):
    return lambda _: value


def exact(key, theta):
    return {name: jax.random.normal(key, (SIZE,)) for name in "xy"}


OWN = {"init": to([0.2, 0.4]), "parameter_names": to(["a", "b"])}
GRID = {"lattice": rolled, "mask": rolled, "boundary": to("periodic")}
SIMULATED = OWN | {"data": rolled, "starts": to([{"x": np.zeros(SIZE), "y": np.zeros(SIZE)}]), "sweep": scaled}
SERIES = OWN | {"observations": rolled, "covariates": rolled, "times": to(np.arange(SIZE) * 2.0)}
EMITTING = SERIES | {"log_emission": scaled, "num_particles": to(8)}
# For a stored call, how to change each argument.
CHANGES = {
    "exponential": {"y": lambda y: np.append(y, 0)},
    "ising": GRID | {"field": to(False), "simulator": to("perfect")},
    "potts": GRID | {"field": to(True), "num_colours": to(4)},
    "autologistic": GRID | {"covariates": rolled, "intercept": to(True)},
    "autologistic_on_a_graph": {"graph": relabelled, "lattice": rolled, "covariates": rolled},
    "isingnetwork": {"responses": lambda x: np.where(np.arange(x.size).reshape(x.shape) == x.argmin(), np.nan, x)},
    "ergm": {"nodes": shifted, "formula": to("edges + mutual + absdiff('age')")},
    "ergm_dense": {
        "graph": relabelled,
        "constraints": to("~bd(maxout=5)"),
        "missing": to([(0, 1)]),
        "simulator": to("sparse"),
    },
    "gibbsrandomfield": SIMULATED | {"statistics": scaled},
    "unnormalised": SIMULATED | {"log_density": scaled},
    "tractable": OWN | {"data": rolled, "log_density": scaled, "bounds": to((-9, 9))},
    "latentvariable": OWN | {"data": rolled, "log_joint": scaled, "draw": scaled, "reparameterised": to(True)},
    "randomeffectslogistic": {"y": rolled, "covariates": rolled, "groups": rolled, "trials": to(2)},
    "sde": SERIES | {"drift": scaled, "diffusion": scaled, "num_latent": to(None), "noise": to(0.1)},
    "sde_emitting": {
        "observations": rolled,
        "log_emission": scaled,
        "initial_mean": shifted,
        "initial_covariance": to(2.0),
        "num_particles": to(64),
        "proposal": to("bootstrap"),
    },
    "sir": {"observations": lambda x: 0.99 * x, "times": shifted, "population": shifted, "num_latent": shifted},
    "statespace": EMITTING | {"draw_initial": scaled, "draw_transition": scaled, "proposal": to("auto")},
    "hiddenmarkov": EMITTING | {"initial": flipped, "transition": flipped},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_any_input_is_refused(name, tmp_path):
    path, given = begin(tmp_path / "run", build(name)), arguments(CALLS[name].family) | CALLS[name].changes
    assert recall(path, 30, build(name))[1].settings
    accepted = []
    for argument, change in (CHANGES[name] | {"prior": to(priors.Normal(0.1, 3))}).items():
        model = build(name, **{argument: change(given.get(argument))})
        try:
            recall(path, 30, model)
            accepted.append(argument)
        except ValueError as error:
            assert "another model" in str(error)
    assert accepted == []


def network(formula, **options):
    return build("ergm_dense", formula=formula, **options)


def counts(**options):
    return models.SIR(np.arange(SIZE), np.arange(SIZE) + 3, **{"population": 99, "observed": "prevalence"} | options)


def gamma(prior):
    return models.Exponential(4.0, prior=prior)


PAIRS = {
    "custom term": lambda x: network(terms.custom("same", lambda ties: x * ties.sum())),
    "matrices": lambda x: network("edgecov('far')", matrices={"far": np.add.outer(*[np.arange(SIZE) ** x] * 2)}),
    "offset_coef": lambda x: network("edges + offset(kstar(2))", offset_coef=[-x]),
    "bound": lambda x: network("edges", constraints=f"~bd(maxout={4 + x})"),
    "directed": lambda x: network("edges", directed=x > 1),
    "simulate": lambda x: build("gibbsrandomfield", **({"simulate": exact, "sweep": None} if x > 1 else {})),
    "reporting_rate": lambda x: counts(reporting_rate=1 / (1 + x)),
    "scipy prior": lambda x: gamma(stats.gamma(x)),
    "prior's family": lambda x: gamma((stats.lognorm, stats.gamma)[x - 1](2)),
    "prior's function": lambda x: gamma(lambda theta: -x * theta[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PAIRS)
def test_a_change_to_a_rarer_input_is_refused(name, tmp_path):
    path = begin(tmp_path / "run", PAIRS[name](1))
    with pytest.raises(ValueError, match="another model"):
        recall(path, 30, PAIRS[name](2))


def refactor(monkeypatch):
    """Gives `Tractable` a new leaf, and its data another name that also sorts differently."""
    moved = property(lambda self: self._values, lambda self, data: vars(self).update(_values=data, _spare=np.ones(3)))
    monkeypatch.setattr(models.Tractable, "_data", moved, raising=False)


def test_renaming_or_adding_a_leaf_orphans_no_checkpoint(tmp_path, monkeypatch):
    path = begin(tmp_path / "run", before := build("tractable"))
    refactor(monkeypatch)
    assert len(jax.tree.leaves(after := build("tractable"))) > len(jax.tree.leaves(before))
    assert recall(path, 30, after)[1].settings
    with pytest.raises(ValueError, match="differs in its data"):
        recall(path, 30, build("tractable", data=shifted(arguments("Tractable")["data"])))


def test_the_tables_of_renamed_and_added_leaves_keep_old_checkpoints_and_pickles(monkeypatch):
    path, expected = SAMPLES / "tractable.checkpoint.npz", input_digests(build("tractable"))
    refactor(monkeypatch)
    with pytest.raises(ValueError, match="another model"):
        recall(path, 30, build("tractable"))
    monkeypatch.setitem(formats.RENAMED, "Tractable", {"_data": "_values"})
    monkeypatch.setitem(formats.ADDED, "Tractable", {"_spare"})
    assert recall(path, 30, build("tractable"))[1].loops
    assert input_digests(pickle.loads((SAMPLES / "tractable.model.pkl").read_bytes())) == expected


def test_an_outside_family_is_known_by_its_leaves(tmp_path):
    class Bare(models.Exponential):
        inputs = Model.inputs

    class Weighted(models.Exponential):
        def __init__(self, weight):
            super().__init__(4.0)
            self.weight = weight

    for family in (Bare, Weighted):
        path = begin(tmp_path / family.__name__, family(1.0))
        assert recall(path, 30, family(1.0))[1].settings
        with pytest.raises(ValueError, match="another model"):
            recall(path, 30, family(2.0))


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("ising_perfect", {"simulator": "gibbs"}),
        ("exponential", {"y": np.append(arguments("Exponential")["y"], 0)}),
        pytest.param("ergm_dense", {"simulator": "sparse"}, marks=pytest.mark.slow),
        ("tractable", {"log_density": scaled(arguments("Tractable")["log_density"])}),
        pytest.param("sde_refined", {"num_latent": 5}, marks=pytest.mark.slow),
    ],
)
def test_an_old_checkpoint_still_refuses_another_model(name, changes):
    with pytest.raises(ValueError, match="another model"):
        recall(SAMPLES / f"{name}.checkpoint.npz", 30, build(name, **changes))


def test_an_old_probe_is_compared_by_the_formula_that_made_it():
    prior = formats._with_old_formulas(priors.Truncated([stats.t(1e6)]))
    np.testing.assert_allclose(prior.log_prob(np.array([0.5])), jax.scipy.stats.t.logpdf(0.5, 1e6), rtol=1e-6)


def test_a_wrong_checkpoint_is_refused_before_any_pilot_and_after_one_reading(tmp_path, monkeypatch):
    path, readings, read = shutil.copy(SAMPLES / "tractable.checkpoint.npz", tmp_path), [], archive.read
    monkeypatch.setattr(archive, "read", lambda *given: readings.append(given) or read(*given))
    with pytest.raises(ValueError, match="another key"):
        rvjax.sample(key(1), build("tractable"), checkpoint=path)
    assert len(readings) == 1

    monkeypatch.delattr(resume, "prepared")
    for options, message in [
        ({"checkpoint": path}, "another model"),
        ({"checkpoint": tmp_path / "new", "checkpoint_interval": -1}, "number of seconds"),
        ({"checkpoint": tmp_path / "no" / "run"}, "Create it first"),
    ]:
        with pytest.raises((ValueError, FileNotFoundError), match=message):
            rvjax.sample(key(0), build("exponential"), **options)
