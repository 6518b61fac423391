import itertools

import numpy as np
import pytest
import truth
from hypothesis import given
from hypothesis import strategies as st
from truth import assert_mean, assert_moments, key

import rvjax
from benchmarks import exact
from rvjax import models
from rvjax.models._lattice.board import Board


def all_lattices(shape, values=(-1, 1)):
    return np.array(list(itertools.product(values, repeat=int(np.prod(shape))))).reshape(-1, *shape)


def over_bonds(lattices, combine, periodic=False):
    if periodic:
        return sum(combine(lattices, np.roll(lattices, 1, axis)).sum((1, 2)) for axis in (1, 2))
    return combine(lattices[:, 1:], lattices[:, :-1]).sum((1, 2)) + combine(lattices[..., 1:], lattices[..., :-1]).sum(
        (1, 2)
    )


@pytest.mark.parametrize(
    ("shape", "theta", "options"),
    [
        ((3, 4), [0.45], {}),
        ((3, 5), [0.2, -0.6], {"field": True}),
        ((1, 6), [-0.1, 0.9], {"field": True}),
        ((3, 4), [0.1, 0.3], {"field": True, "boundary": "periodic"}),
        ((4, 4), [0.35], {"boundary": "periodic"}),
        ((3, 5), [-0.3], {"boundary": "periodic"}),
        ((3, 4), [0.5], {"simulator": "perfect"}),
        ((4, 3), [0.2, -0.4], {"field": True, "simulator": "perfect"}),
        ((3, 3), [0.3], {"boundary": "periodic", "simulator": "perfect", "prior": rvjax.priors.Uniform(0, 1)}),
    ],
)
def test_ising_simulators_match_enumeration(shape, theta, options):
    lattices = all_lattices(shape)
    bonds = over_bonds(lattices, np.multiply, "boundary" in options)
    statistics = np.column_stack([lattices.sum((1, 2)), bonds])[:, -len(theta) :]
    model = models.Ising(lattices[37], **options)
    np.testing.assert_array_equal(model.observed_statistics, statistics[37])
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=60), statistics, theta)


@pytest.mark.parametrize(("theta", "boundary"), [([0.5], "free"), ([0.2, 0.4], "periodic")])
def test_a_masked_ising_lattice_matches_enumeration(theta, boundary):
    mask = np.isin(np.arange(12), (0, 6)).reshape(4, 3)
    lattices = all_lattices((4, 3)) * ~mask
    bonds = over_bonds(lattices, np.multiply, boundary == "periodic")
    statistics = np.column_stack([lattices.sum((1, 2)), bonds])[:, -len(theta) :]
    model = models.Ising(np.where(mask, np.nan, lattices[900]), mask=mask, boundary=boundary, field=len(theta) == 2)
    np.testing.assert_array_equal(model.observed_statistics, statistics[900])
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=40), statistics, theta)


@given(st.integers(3, 9), st.integers(3, 9), st.booleans(), st.integers(0, 99))
def test_a_board_has_the_lattices_bonds_and_its_ghosts_copy_their_sites(rows, columns, periodic, seed):
    inside = np.random.default_rng(seed).random((rows, columns)) < 0.8
    board, labels = Board(inside.shape, inside, periodic), np.arange(1, inside.size + 1).reshape(inside.shape)
    assert board.bonds[:, 2:].sum() == board.bonds.sum() / 2 == over_bonds(inside[None], np.multiply, periodic)
    cells = board.split(labels).copy()
    for colour in (0, 1):
        for holder, ghosts, sources in board.ghosts[colour]:
            cells[holder, ghosts] = cells[colour, sources]
    np.testing.assert_array_equal(cells, board.split(labels, with_ghosts=True))


def test_a_large_lattice_with_a_field_visits_both_phases():
    """Deep in order only the flip of all spins crosses, and it weighs the phases by exp(2 * field * sites)."""
    model, field = models.Autologistic(np.ones((48, 48))), 0.5 / 48**2
    spins = model.simulate_statistics(key(0), [field, 3.0], 1024, num_sweeps=8)[:, 0]
    assert_mean(np.sign(spins), np.tanh(0.5))


def test_the_torus_formula_matches_enumeration():
    bonds, couplings = over_bonds(all_lattices((4, 4)), np.multiply, periodic=True), np.array([0.1, 0.44, 0.9])
    np.testing.assert_allclose(exact.torus_log_z(4, couplings), exact.log_z(bonds[:, None], couplings[:, None]))


def test_autologistic_with_a_mask_matches_enumeration():
    mask, covariate = np.arange(12).reshape(3, 4) == 5, np.random.default_rng(0).normal(size=(3, 4))
    lattices = all_lattices((3, 4)) * ~mask
    statistics = np.column_stack(
        [lattices.sum((1, 2)), (lattices * covariate).sum((1, 2)), over_bonds(lattices, np.multiply)]
    )
    model = models.Autologistic(
        np.where(mask, np.nan, lattices[700]),
        {"rain": np.where(mask, np.nan, covariate)},
        mask=mask,
        prior=rvjax.priors.Normal(0, 0.5),
    )
    assert model.parameter_names == ("intercept", "rain", "coupling")
    np.testing.assert_allclose(model.observed_statistics, statistics[700])
    theta = [0.2, -0.4, 0.3]
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=30), statistics, theta)
    expected = statistics[700] - truth.stats_weights(statistics, theta) @ statistics - np.array(theta) / 0.25
    assert_mean(rvjax.score(key(0), model, np.tile(theta, (1000, 1))), expected)


@pytest.mark.parametrize(
    ("theta", "options"), [([0.7], {}), ([0.3, -0.2, 0.6], {"field": True, "boundary": "periodic"})]
)
def test_potts_matches_enumeration(theta, options):
    lattices = all_lattices((3, 3), (1, 2, 3))
    sizes = [(lattices == colour).sum((1, 2)) for colour in (2, 3)]
    statistics = np.column_stack([*sizes, over_bonds(lattices, np.equal, "boundary" in options)])[:, -len(theta) :]
    model = models.Potts(lattices[5000], 3, **options)
    np.testing.assert_array_equal(model.observed_statistics, statistics[5000])
    np.testing.assert_array_equal(models.Potts(lattices[5000] - 1, 3, **options).observed_statistics, statistics[5000])
    assert_moments(model.simulate_statistics(key(0), theta, 20_000, num_sweeps=60), statistics, theta)


@pytest.mark.slow
@pytest.mark.parametrize(("coupling", "simulator"), [(0.43, "gibbs"), (-0.43, "gibbs"), (0.4, "perfect")])
def test_full_size_moments_are_exact(coupling, simulator):
    model = models.Ising(rvjax.datasets.ising(), simulator=simulator)
    assert_mean(model.simulate_statistics(key(0), coupling, 8192, num_sweeps=250), truth.ising_mean_statistic(coupling))


def test_replicas_in_one_word_are_uncorrelated():
    rows = np.asarray(models.Ising(np.eye(4)).simulate_statistics(key(0), 0.3, 32 * 4096, num_sweeps=20)).reshape(
        -1, 32
    )
    assert_mean(((rows - rows.mean()).sum(1) ** 2) / 32, rows.var())


def test_every_coding_and_kind_of_key_gives_the_same_scores():
    import jax

    spins = rvjax.datasets.ising()
    assert exact.ising_statistics(spins)[1] == 294
    cases = [(spins, key(1)), (spins > 0, jax.random.PRNGKey(1)), ((spins + 1) / 2, key(1)), (spins.tolist(), key(1))]
    first, *rest = (rvjax.score(k, models.Ising(lattice), [0.3, 0.35], num_simulations=3) for lattice, k in cases)
    for other in rest:
        np.testing.assert_array_equal(first, other)


def test_an_extreme_lattice_warns_that_the_prior_decides():
    for model in (
        models.Ising(np.ones((4, 4))),
        models.Potts(np.ones((4, 4)), 3),
        models.Ising(np.indices((4, 4)).sum(0) % 2),
    ):
        assert "prior decides" in model.notes()[0]
    assert models.Ising(rvjax.datasets.ising(), field=True).notes() == ()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: models.Ising([[1, 0], [-1, 1]]), "Recode"),
        (lambda: models.Ising([1, -1]), "2-D"),
        (lambda: models.Ising([[1, np.inf], [1, 1]]), r"site \(0, 1\)"),
        (lambda: models.Potts([[1, np.nan], [1, 0]]), r"site \(0, 1\)"),
        (lambda: models.Ising(np.full((2, 2), np.nan)), "nothing to fit"),
        (lambda: models.Ising(np.ones((2000, 2000))), "limit"),
        (lambda: models.Ising(np.eye(3), field=0.5), "True or False"),
        (lambda: models.Ising(np.eye(2), boundary="periodic"), "at least 3"),
        (lambda: models.Ising(np.eye(3), boundary="periodic", simulator="perfect"), "positive"),
        (lambda: models.Ising(np.eye(3), prior=rvjax.priors.Normal([0, 0], 1)), "1 parameter"),
        (lambda: models.Potts([[0, 5], [1, 1]]), "Recode"),
        (lambda: models.Autologistic(np.eye(3), {"flat": np.ones((3, 3))}), "'intercept', 'flat'.*linearly dependent"),
        (lambda: models.Autologistic(np.eye(3), {"x": np.ones((3, 2))}), "'x' has shape"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
