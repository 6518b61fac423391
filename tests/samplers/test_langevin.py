"""The Langevin sampler and the persistent score, against closed forms and enumeration."""

import functools
import shutil

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import truth
from graph_statistics import X, columns
from hypothesis import given
from hypothesis import strategies as st
from interrupts import interrupt_in
from scipy import linalg, stats
from truth import DATA, all_graphs, assert_mean, key

import rvjax
from benchmarks import ising_network
from rvjax import models, priors, summaries
from rvjax._pilot import fluctuations
from rvjax._pilot.segments import Segment
from rvjax._planning.plan import Request, make_plan
from rvjax.samplers import Exchange, Langevin
from rvjax.samplers._langevin.dynamics import Dynamics

Y = np.linspace(-2, 3, 6)
SD = 0.5**0.5  # of each parameter, whose posterior mean is y / 2
SMALL = {"num_chains": 32, "num_draws": 64}
assert_agrees = functools.partial(truth.assert_agrees, ceiling=2048**-0.5)  # the error of as many independent draws


def autoregress(key, state, theta):
    """Leaves Normal(theta, 1) invariant. The state carries its memory, a mode that it never leaves, and an edge."""
    y, memory, mode = state["y"], state["memory"], state["mode"]
    noise = jnp.sqrt(1 - memory**2) * jax.random.normal(key, y.shape)
    moved = theta + mode + memory * (y - theta - mode) + noise
    return state | {"y": moved.at[0].set(jnp.where(theta[0] > state["limit"], jnp.sqrt(state["beyond"]), moved[0]))}


def normal_means(memory=0.7, far_mode=0.0, limit=99.0, beyond=-1.0):
    data = {"y": Y, "memory": np.broadcast_to(memory, Y.shape) * 1.0, "mode": 0.0, "limit": limit, "beyond": beyond}
    starts = [data | {"y": Y + 30, "mode": far_mode}]
    return models.GibbsRandomField(data, first, sweep=autoregress, prior=priors.Normal(0, 1), starts=starts)


def first(state):
    return state["y"]


@pytest.fixture(scope="module")
def whole():
    return rvjax.estimate(key(0), normal_means(), **SMALL)


def test_means_sds_and_quantiles_are_right(whole):
    assert_agrees(whole, Y / 2)
    assert "Langevin (chosen)" in whole.explain() and "sweeps for each" in str(whole)
    # A variance from scores with noise v has relative error sqrt(v / draws), and v is under a quarter.
    np.testing.assert_allclose(whole.sd, SD, rtol=truth.SIGMAS * (0.25 / 2048) ** 0.5 / 2)
    assert_agrees(summaries.sd(whole), SD)
    assert_agrees(summaries.quantiles(whole, (0.05, 0.7)), Y / 2 + SD * stats.norm.ppf([[0.05], [0.7]]))


def test_one_slow_direction_lengthens_the_steps(whole):
    result = rvjax.estimate(key(0), normal_means([0.98, 0, 0, 0, 0, 0]), **SMALL)
    assert_agrees(result, Y / 2)
    assert int(result.details["num_sweeps"]) > 3 / 0.02 > 3 * int(whole.details["num_sweeps"])


def test_a_lagging_simulation_is_reported():
    result = rvjax.estimate(key(0), normal_means(0.97), sampler=Langevin(num_sweeps=16), **SMALL)
    (text,) = [text for text in result.warnings if "too short" in text]
    assert "16 sweeps" in text and "Raise the sampler's num_sweeps" in text
    np.testing.assert_array_equal(result.mean, result.plain_mean)


def test_a_mode_that_the_simulations_never_reach_is_reported():
    result = rvjax.estimate(key(0), normal_means(far_mode=30.0), **SMALL)
    assert "mode of their own" in result.warnings[0] and "Plain means" in result.warnings[0]


def test_a_model_that_is_undefined_at_likely_parameters_is_refused():
    with pytest.raises(ValueError, match="NaN or infinite score.*no wider"):
        rvjax.sample(key(0), normal_means(limit=-0.5), sampler=Langevin(), init=Y / 2, **SMALL)
    with pytest.raises(ValueError, match="NaN or infinite statistics.*no wider"):
        rvjax.score(key(0), normal_means(limit=-0.5), np.zeros(6))


@pytest.mark.slow
def test_an_undefined_score_is_refused_at_a_step_that_thinning_drops():
    """The band holds 0.7% of the posterior: some 45 of the steps, and seldom one of the 8 draws."""

    def simulate(key, theta):
        return jnp.where(abs(theta - 1) < 0.008, jnp.nan, theta + jax.random.normal(key, theta.shape))

    model = models.GibbsRandomField(np.ones(1), jnp.asarray, simulate=simulate, prior=priors.Normal(0, 1), init=[0.0])
    with pytest.raises(ValueError, match=r"theta = \[(0\.99|1\.00).*NaN or infinite score"):
        rvjax.sample(key(0), model, sampler=Langevin(), num_chains=8, num_draws=1, num_warmup=0, thin=800)


@pytest.mark.slow
def test_at_an_abrupt_edge_a_chosen_sampler_gives_way_and_a_given_one_warns():
    """Beyond the limit the first statistic is huge, as where a complete graph takes over. That cuts the posterior."""
    model = normal_means(limit=0.3, beyond=1e6)
    assert "divergences" in rvjax.sample(key(0), model, sampler=Langevin(), **SMALL).warnings[0]
    chains = rvjax.sample(key(0), model, **SMALL)
    assert "langevin" not in chains.context and chains.draws[..., 0].max() < 0.3
    assert_mean(chains.draws[..., 0].mean(1), stats.truncnorm.mean(-np.inf, 1.3 / SD, -1, SD))


@pytest.mark.slow
def test_a_target_is_met_with_smaller_steps(whole):
    result = rvjax.estimate(key(0), normal_means(), target_mcse=0.003, **SMALL)
    assert_agrees(result, Y / 2)
    assert result.mcse.max() <= 0.003 < whole.mcse.max() and result.details["step_size"] < whole.details["step_size"]


def test_chunks_and_cores_change_nothing(monkeypatch):
    def run(cores, chunk_size):
        monkeypatch.setattr("rvjax._core.hardware.count_cores", lambda: cores)
        return rvjax.sample(key(0), normal_means(), num_chains=96, num_draws=20, chunk_size=chunk_size)

    chex.assert_trees_all_equal(run(1, 3), run(2, 64))


@pytest.mark.parametrize("stage", ["search", "adaptation 2", "sampling"])
def test_an_interrupted_run_resumes_to_the_same_result(stage, whole, tmp_path, monkeypatch):
    interrupt_in(stage, monkeypatch, share=0)

    def run():
        return rvjax.estimate(key(0), normal_means(), checkpoint=tmp_path / "run", **SMALL)

    if stage == "sampling":
        assert "interrupted" in run().warnings[-1]
        np.testing.assert_array_equal(rvjax.load(tmp_path / "run").draws, whole.draws[:, :16])
    else:
        pytest.raises(KeyboardInterrupt, run)
    chex.assert_trees_all_equal(run(), whole)


def test_a_stored_checkpoint_of_format_2_resumes(tmp_path):
    path = shutil.copy(DATA / "checkpoint_v2_langevin.npz", tmp_path)
    stored = rvjax.load(path).draws
    result = rvjax.estimate(key(0), normal_means(), num_warmup=4, checkpoint=path, **SMALL)
    assert_agrees(result, Y / 2)
    assert 0 < stored.shape[1] < result.draws.shape[1]
    np.testing.assert_array_equal(result.draws[:, : stored.shape[1]], stored)


@pytest.mark.slow
def test_the_persistent_score_serves_given_draws():
    draws = np.random.default_rng(0).normal(Y / 2, SD, (4, 300, 6))
    result = rvjax.estimate(key(0), normal_means(), draws=draws, score_method=rvjax.scores.Persistent())
    assert_agrees(result, Y / 2)
    errors = np.concatenate(result.scores - (Y - 2 * draws))
    assert_mean(errors, 0)
    assert errors.var() < 0.1  # a score given to the wrong draw would have 4


@pytest.mark.slow
def test_a_kernel_samples_one_chain():
    kernel = Langevin().kernel(key(0), normal_means())

    def step(state, step_key):
        state, _ = kernel.step(step_key, state)
        return state, state.position

    batches = np.asarray(jax.lax.scan(step, kernel.init(Y / 2), jax.random.split(key(1), 20_000))[1]).reshape(50, -1, 6)
    assert_mean(batches.mean(1), Y / 2)
    assert_mean(((batches - Y / 2) ** 2).mean(1), SD**2)


@pytest.mark.slow
def test_the_evidence_of_a_model_with_many_parameters():
    reference = (np.zeros(6), stats.norm.logpdf(Y).sum())
    evidence = rvjax.log_evidence(key(0), normal_means(), reference=reference)
    assert evidence.warnings == () and evidence.error < 0.1
    assert abs(evidence.value - stats.norm.logpdf(Y, 0, 2**0.5).sum()) < truth.SIGMAS * evidence.error


@pytest.mark.slow
def test_bounded_parameters_with_an_exact_simulator_and_one_chain():
    """Each is the rate of a sum of three exponentials."""
    y = np.linspace(0.5, 4, 10)
    model = models.GibbsRandomField(
        y,
        jnp.negative,
        simulate=lambda key, rates: jax.random.exponential(key, (3, 10)).sum(0) / rates,
        prior=priors.Gamma(shape=2, scale=2),
    )
    result = rvjax.estimate(key(0), model, num_chains=1, num_draws=2000)
    assert_agrees(result, 5 / (y + 0.5))
    assert "Langevin (chosen)" in result.explain()


@pytest.mark.slow
def test_missing_dyads_and_an_offset():
    graphs, unseen = all_graphs(6), np.zeros((6, 6), bool)
    unseen[0, 1:4] = unseen[1:4, 0] = True
    data, formula = graphs[9001], "edges + kstar(2) + nodecov(x)"
    model = models.ERGM(
        np.where(unseen, np.nan, data),
        "edges + kstar(2) + offset(nodecov(x))",
        nodes={"x": X},
        offset_coef=[0.5],
        prior=priors.Normal(0, [0.7, 0.2]),
    )
    points = truth.grid((-4, 4, 50), (-1.2, 1.2, 50))
    seen, whole = (
        truth.log_z(columns(some, formula), np.column_stack([points, np.full(len(points), 0.5)]))
        for some in (all_graphs(6, free=unseen, base=data), graphs)
    )
    result = rvjax.estimate(key(0), model, sampler=Langevin(), **SMALL)
    assert_agrees(result, truth.posterior_mean(points, seen - whole + truth.log_normal_prior(points, [0.7, 0.2])))


@pytest.mark.slow
def test_an_ising_network_agrees_with_importance_sampling_of_its_exact_likelihood():
    answers = ising_network.made_up(200, 5)
    result, answer = rvjax.estimate(key(0), ising_network.model(answers)), ising_network.importance_sample(answers)
    assert_agrees(result, answer.mean, answer.accuracy)
    np.testing.assert_allclose(result.sd, answer.sd, rtol=0.05)


@given(st.floats(0.1, 0.9), st.floats(0, 0.6), st.floats(2.5, 10))
def test_the_dynamics_keep_a_normal_posteriors_variance_whatever_the_noise(step, noise, time):
    """The stationary covariance of (theta, velocity), from the step's own linear map."""
    dynamics = Dynamics.of(np.zeros(1), np.eye(1), noise * np.eye(1), step, time, 0.08)
    kept, injected = float(dynamics.persistence[0]), float(dynamics.injected[0])
    kicked = np.array([-step, 1, step * noise**0.5, 0])  # by theta, the velocity, and the two noises
    velocity = kept * kicked + [0, 0, 0, injected]
    moved = np.stack([[1, 0, 0, 0] + step / 2 * (kicked + velocity), velocity])
    variance = linalg.solve_discrete_lyapunov(moved[:, :2], moved[:, 2:] @ moved[:, 2:].T)[0, 0]
    assert variance == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("memory", [0, 0.3])
def test_fluctuations_give_the_information_and_the_noise(memory):
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    rows = np.random.default_rng(0).multivariate_normal(np.zeros(8), memory**lags, (400, 100, 1))[..., None]
    segments = Segment(rows, rows, None, None)
    noise, error = (memory ** lags[2:, 2:]).mean(), truth.SIGMAS * (2 / 40_000) ** 0.5
    np.testing.assert_allclose(np.ravel(fluctuations.between_chains(segments)), [1, noise], rtol=error)
    # Within a segment both are extrapolated, which is exact only for independent parts.
    np.testing.assert_allclose(
        np.ravel(fluctuations.within_segments(segments)), [1, noise], rtol=2 * error + memory / 2
    )


@pytest.mark.parametrize(
    ("build", "sampler"),
    [
        (lambda: models.Ising(np.eye(16)), Exchange),
        (lambda: models.Ising(np.eye(128), boundary="periodic"), Langevin),
        (lambda: models.Ising(np.eye(128), simulator="perfect"), Exchange),
        (lambda: models.Potts(np.eye(8), 6, field=True), Langevin),
    ],
)
def test_the_planner_picks_it_for_many_parameters_or_large_data(build, sampler):
    assert isinstance(make_plan(build(), Request()).sampler, sampler)


def test_an_init_for_each_chain_and_a_low_cap_still_fit_the_defaults():
    plan = make_plan(normal_means(), Request(init=np.zeros((16, 6)), target_mcse=np.ones(1), max_draws=50))
    assert (plan.sampling.num_chains, plan.sampling.num_draws) == (16, 50)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Langevin(step_size=2), "between 0 and 2"),
        (lambda: Langevin(num_sweeps=0), "num_sweeps"),
        (lambda: Langevin().kernel(key(0), normal_means(), covariance=1.0), "Leave covariance unset"),
        (lambda: rvjax.sample(key(0), models.Tractable(jnp.sum, [0.0]), sampler=Langevin()), "Gibbs random field"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
