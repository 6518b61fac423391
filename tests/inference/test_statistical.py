"""Coverage over many seeds, the paper's figures and everyday networks. `-s` prints the counts."""

import ergmx
import networkx as nx
import numpy as np
import pytest
import truth
from truth import GAMANEG, ISING, assert_agrees, key

import rvjax
from benchmarks.answers import ANSWERS
from benchmarks.latent_examples import EXAMPLES
from rvjax import Polynomial, models, priors, scores

pytestmark = pytest.mark.slow
LOW, HIGH = (-1.5, -0.2), (0.0, 0.02)


def gamaneg(**options):
    return models.ERGM(rvjax.datasets.gamaneg(), "edges + kstar(2)", **options)


def ising(**options):
    return models.Ising(rvjax.datasets.ising(), **options)


def count_covered(model, mean, seeds, **options):
    results = [rvjax.estimate(key(seed), model, **options) for seed in range(seeds)]
    errors = np.array([(np.asarray(result.mean) - mean) / result.mcse for result in results])
    covered, warned = (np.abs(errors) < 1.96).sum(0), sum(bool(result.warnings) for result in results)
    print(f"covered {covered} of {seeds}, mean error {errors.mean(0).round(2)} mcse, {warned} warned")
    assert warned <= max(2, seeds // 20), {warning for result in results for warning in result.warnings}
    return covered


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(lambda: (gamaneg(), GAMANEG.mean), id="gamaneg"),
        pytest.param(lambda: (ising(), ISING.mean), id="ising"),
        pytest.param(
            lambda: (gamaneg(prior=priors.Uniform(LOW, HIGH)), truth.gamaneg_truncated_mean(LOW, HIGH)),
            id="gamaneg-cut",
        ),
        pytest.param(
            lambda: (ising(prior=priors.Uniform(0.3, 0.44)), truth.ising_truncated_mean(0.3, 0.44)), id="ising-cut"
        ),
    ],
)
@pytest.mark.calibration
def test_intervals_cover_for_gibbs_random_fields(case):
    assert (count_covered(*case(), 100, num_chains=32, num_draws=150) >= 90).all()


@pytest.mark.parametrize("name", EXAMPLES)
@pytest.mark.calibration
def test_intervals_cover_for_latent_variable_models(name):
    example = EXAMPLES[name]()
    # At a true rate of 95%, fewer than 24 of 30 has a chance of 6 in 10,000.
    assert (count_covered(example.model, example.mean(), 30, num_chains=8, num_draws=100, num_warmup=100) >= 24).all()


@pytest.mark.parametrize("control", [rvjax.Kernel(), rvjax.Neural()], ids=["kernel", "neural"])
@pytest.mark.calibration
def test_intervals_of_flexible_controls_cover_where_rare_draws_matter(control):
    covered = count_covered(gamaneg(), GAMANEG.mean, 100, num_chains=32, num_draws=200, control=control)
    assert (covered >= 90).all()


@pytest.mark.parametrize("count", [10_000, pytest.param(100_000, marks=pytest.mark.calibration)])
def test_the_plain_score_forgets_its_start_also_in_the_slow_tail_of_the_posterior(count):
    draws = np.random.default_rng(0).normal(ISING.mean, ISING.sd, (count, 1))
    expected = np.polynomial.Chebyshev.interpolate(np.vectorize(truth.ising_mean_statistic), 16, [0.28, 0.59])
    estimates = rvjax.score(key(0), ising(), draws, num_simulations=64, score_method=scores.Plain())
    truth.assert_mean(estimates - (294 - expected(draws) - draws / 25), 0)


def test_gamaneg_is_precise_under_a_prior_that_cuts_it_off():
    result = rvjax.estimate(key(0), gamaneg(prior=priors.Uniform(LOW, HIGH)))
    assert_agrees(result, truth.gamaneg_truncated_mean(LOW, HIGH))
    assert (result.mcse <= 0.003 * result.sd).all()


def assert_reduction(result, expected):
    """R within Monte Carlo error, from its spread when each chain is left out in turn."""
    plain, controlled = (
        ((x - x.mean((0, 1))) ** 2).sum(1) for x in map(np.asarray, (result.values, result.controlled))
    )
    left_out = np.log((plain.sum(0) - plain) / (controlled.sum(0) - controlled))
    error = np.sqrt((len(plain) - 1) * left_out.var(0))
    print(f"R {result.variance_reduction} against {expected}, relative error {error}")
    # The paper's figures have an error of their own, taken to be as large as ours.
    assert (np.abs(np.log(result.variance_reduction / expected)) < 3 * 2**0.5 * error).all()


@pytest.fixture(scope="module")
def lattice_draws():
    return rvjax.sample(key(0), ising(), num_chains=32, num_draws=60, thin=4).draws


# The paper prints 1.35 for K = 1, where the exact posterior gives 2.0.
@pytest.mark.parametrize(
    ("count", "expected"), [(1, (2.0, 2.0)), (20, (18.86, 19.97)), (100, (74.55, 89.37)), (500, (187.5, 328.7))]
)
def test_the_papers_table_1(lattice_draws, count, expected):
    estimates = rvjax.score(key(count), ising(), lattice_draws, num_simulations=count, score_method=scores.Plain())
    for degree, reduction in enumerate(expected, 1):
        assert_reduction(
            rvjax.reduce_variance(lattice_draws, estimates, control=Polynomial(degree, "least_squares")), reduction
        )


def test_the_papers_gamaneg_figure():
    options = {"num_simulations": 500, "score_method": scores.Plain(), "control": Polynomial(2, "least_squares")}
    result = rvjax.estimate(key(0), gamaneg(), num_chains=32, num_draws=350, **options)
    # The paper says "about 20". The exact posterior's ceiling of 29 gives 27.4 at this K.
    assert_reduction(result, 27.4)
    assert (result.variance_reduction > 15).all()


@pytest.mark.parametrize(
    ("build", "exact", "options", "least"),
    [
        (gamaneg, GAMANEG, {"num_simulations": 20}, 100),
        (ising, ISING, {"num_simulations": 500, "num_chains": 8, "num_draws": 100}, 1000),
    ],
)
def test_the_defaults_go_beyond_the_paper(build, exact, options, least):
    result = rvjax.estimate(key(0), build(), **options)
    print(result)
    assert_agrees(result, exact.mean)
    assert (result.variance_reduction >= least).all()


def test_perfect_sampling_gives_the_exact_posterior():
    assert_agrees(
        rvjax.estimate(key(0), ising(simulator="perfect"), num_chains=16, num_draws=100), ISING.mean, ceiling=0.025
    )


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("flomarriage", "edges + nodecov('wealth') + triangle"),
        ("samplk3", "edges + mutual"),
        ("faux.mesa.high", "edges + nodematch('Grade') + gwesp(0.5, fixed=TRUE)"),
        ("faux.magnolia.high", "edges + nodematch('Grade') + gwesp(0.25, fixed=TRUE)"),
    ],
)
def test_everyday_networks_need_no_tuning(name, formula):
    result = rvjax.estimate(key(0), models.ERGM(ergmx.datasets.load(name), formula))
    print(result)
    assert result.warnings == () and (result.mcse < 0.05 * result.sd).all()
    if name in ANSWERS:
        assert_agrees(result, ANSWERS[name].mean, ANSWERS[name].accuracy, ceiling=0.025)


def test_the_sparse_simulator_agrees_with_ergmx_on_faux_mesa_high():
    graph, theta = ergmx.datasets.load("faux.mesa.high"), [-6.22, 1.99, 1.24]
    formula = "edges + nodematch('Grade') + gwesp(0.5, fixed=TRUE)"
    ours = models.ERGM(graph, formula).simulate_statistics(key(0), theta, 750, num_sweeps=200)
    theirs = ergmx.simulate(graph, formula, theta, 3750, output="stats", burnin=300_000, interval=30_000, seed=0)
    # Means of 50 neighbouring draws are as good as independent.
    batches = np.asarray(ours).reshape(75, 10, 3).mean(1), np.asarray(theirs).reshape(75, 50, 3).mean(1)
    print([(batch.mean(0), batch.std(0) / 75**0.5) for batch in batches])
    truth.assert_mean(batches[0] - batches[1], 0)


@pytest.mark.parametrize("graph", [nx.complete_graph(20), nx.empty_graph(20), nx.connected_caveman_graph(2, 10)])
def test_data_from_near_a_degenerate_model_get_a_warning(graph):
    result = rvjax.estimate(key(0), models.ERGM(graph, "edges + triangle", prior=priors.Normal([-2, 1], 0.3)))
    assert np.isfinite(result.mean).all() and any(
        word in " ".join(result.warnings) for word in ("degenerate", "prior decides")
    )
