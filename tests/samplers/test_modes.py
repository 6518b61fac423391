"""Separate modes and ridges, against closed forms and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interrupts import interrupt_in
from scipy import stats
from truth import SIGMAS, assert_agrees, assert_mean, assert_same, key

import rvjax
from benchmarks import hard, series
from rvjax import Status, models, priors, samplers
from rvjax._core.gaussians import Gaussians
from rvjax.samplers import _exploring, _proposal
from rvjax.samplers._modes import Cloud, _folded


def log_mixture(theta, data):
    centres, sds, log_weights = data
    return jax.nn.logsumexp(log_weights + (-(((theta[None] - centres) / sds) ** 2) / 2 - jnp.log(sds)).sum(1))


def mixture(centres, weights, sd=0.1, init=None, **options):
    centres = np.array(centres, float)
    data = (centres, np.broadcast_to(sd, centres.shape) * 1.0, np.log(weights))
    return models.Tractable(log_mixture, centres[0] if init is None else init, data=data, **options)


SWAPPED = mixture([[1, 3], [3, 1]], [0.7, 0.3], parameter_names=["<low>", "high"])


@pytest.fixture(scope="module")
def swapped():
    return rvjax.estimate(key(0), SWAPPED)


def test_relabellings_get_their_weights_and_advice(swapped, tmp_path):
    assert_agrees(swapped, [1.6, 2.4], ceiling=0.03)
    first, second = swapped.modes
    assert abs(first.weight - 0.7) < SIGMAS * first.mcse < 0.06 and first.weight + second.weight == pytest.approx(1)
    np.testing.assert_allclose([second.mean, second.sd], [[3, 1], [0.1, 0.1]], atol=0.02)
    assert "2 separate modes" in str(swapped) and "<low> and high swap" in str(swapped)
    assert "<low>" not in swapped._repr_html_() and "&lt;low&gt; and high swap" in swapped._repr_html_()
    rvjax.save(tmp_path / "result", swapped)
    assert str(rvjax.load(tmp_path / "result")) == str(swapped)


@pytest.mark.parametrize("init", [[2, 1], [0, 1]], ids=["in the lighter mode", "at the saddle"])
def test_a_sign_flip_is_found_from_any_start(init):
    result = rvjax.estimate(key(1), mixture([[2, 1], [-2, 1]], [0.2, 0.8], init=init))
    assert_agrees(result, [-1.2, 1], ceiling=0.03)
    assert "theta[0] changes sign" in str(result)


def test_modes_of_different_widths_are_weighed_by_their_mass():
    result = rvjax.estimate(key(2), mixture([[1, 1], [4, -2]], [0.5, 0.5], [[0.05], [0.4]]))
    assert_agrees(result, [2.5, -0.5], ceiling=0.03)
    assert len(result.modes) == 2 and "relabellings" not in str(result)


def test_a_mode_that_is_too_light_to_visit_widens_the_error_bar():
    result = rvjax.estimate(key(3), mixture([[1, 3], [3, 1]], [1 - 1e-5, 1e-5]))
    assert_agrees(result, [1 + 2e-5, 3 - 2e-5], ceiling=0.02)
    assert len(result.modes) == 2 and (result.mcse > 1e-5).all()


def test_a_search_that_finds_nothing_leaves_the_draws_as_they_were(monkeypatch):
    model = mixture([[1, 3], [1, 3]], [0.5, 0.5])
    searched = rvjax.estimate(key(4), model)
    assert searched.modes == () and searched.details["num_modes"] == 1
    monkeypatch.setattr("rvjax._planning.plan.may_have_modes", lambda *_: False)
    np.testing.assert_array_equal(rvjax.estimate(key(4), model).draws, searched.draws)


@pytest.mark.slow
def test_chains_that_cannot_cross_warn_and_claim_no_small_error(monkeypatch):
    monkeypatch.setattr(_proposal, "_JUMP_SHARE", 0.0)
    result = rvjax.estimate(key(5), SWAPPED, num_chains=12, num_draws=200)  # a shape that no other test compiles
    assert result.status & Status.UNWEIGHED_MODES and "passed between the 2 of them 0 times" in result.warnings[0]
    assert (result.mcse > 0.5 * result.sd).all()


def test_more_modes_than_are_kept_warn(monkeypatch):
    monkeypatch.setattr(_exploring, "MAX_MODES", 1)
    result = rvjax.estimate(key(6), SWAPPED)
    assert "still finding more" in result.warnings[0] and (result.mcse >= 0.5 * result.sd).all()


@pytest.mark.parametrize("stage", ["seeking modes", "weighing modes"])
def test_a_search_resumes_from_its_checkpoint(stage, swapped, tmp_path, monkeypatch):
    interrupt_in(stage, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        rvjax.estimate(key(0), SWAPPED, checkpoint=tmp_path / "run")
    assert_same(rvjax.estimate(key(0), SWAPPED, checkpoint=tmp_path / "run"), swapped)


@pytest.mark.parametrize("chains", [1, 4, 32])
def test_when_rhat_fails_no_error_is_under_the_disagreement(chains):
    generator = np.random.default_rng(0)
    noise = generator.normal(size=(max(chains, 2), 300, 2))
    draws = noise + np.linspace(-3, 3, len(noise))[:, None, None] * np.array([1, 0])[None, None]
    result = rvjax.reduce_variance(draws.reshape(chains, -1, 2), -noise.reshape(chains, -1, 2), has_chains=True)
    assert result.status & Status.UNCONVERGED
    assert (np.minimum(result.mcse, result.plain_mcse) >= 0.999 * draws.mean(1).std(0)).all()


def test_a_mixtures_moves_keep_any_posterior():
    """Exact draws stay exact, although the components are wrong."""
    generator, model = np.random.default_rng(0), mixture([[0, 0], [0, 0]], [0.5, 0.5], 1.0)
    parts = Gaussians(
        np.array([0.8, 0.2]), np.array([[-1.0, 0], [1, 1]]), np.array([0.5 * np.eye(2), [[2, 0], [1, 1]]])
    )
    proposal = _proposal.Mixture.of(np.zeros(2), parts, 3)._replace(walk_share=np.float32(0.3))
    sampler, start = samplers.Metropolis(), np.float32(generator.normal(size=(20_000, 2)))

    @jax.jit
    def walk(keys):
        def step(state, own):
            return sampler.step(own, model, state, proposal, None)[0], None

        return jax.lax.scan(step, sampler.init(keys[0], model, start, None), keys)[0].position

    moved = np.asarray(walk(generator.integers(2**32, size=(12, 2), dtype=np.uint32)))
    assert (moved != start).mean() > 0.9
    assert_mean(np.column_stack([moved, moved**2, moved.prod(1)]), [0, 0, 1, 1, 0])


@given(st.floats(-1e3, 1e3), st.sampled_from([(-np.inf, np.inf), (0, np.inf), (-np.inf, 2), (-1, 2)]))
def test_starts_are_folded_into_the_support_and_those_inside_stay(x, bounds):
    low, high = np.array(bounds)[:, None] * 1.0
    folded = _folded(np.array([[x]]), low, high).item()
    assert low <= folded <= high and (folded == pytest.approx(x, abs=1e-9) or not low < x < high)


@pytest.mark.slow
def test_all_six_orders_of_three_labels_are_found():
    orders, weights = np.array(list(itertools.permutations([-2.0, 0.5, 3]))), np.arange(1, 7) / 21
    result = rvjax.estimate(key(0), mixture(orders, weights))
    assert_agrees(result, weights @ orders, ceiling=0.03)
    assert len(result.modes) == 6


@pytest.mark.slow
def test_an_aliased_period_is_found():
    times = np.arange(30.0)
    wave = np.cos(2 * np.pi * 0.13 * times)

    def log_density(theta):
        return -((wave - jnp.cos(2 * np.pi * theta[0] * times)) ** 2).sum() / 0.5

    result = rvjax.estimate(key(0), models.Tractable(log_density, [0.13], prior=stats.beta(2, 1)))
    assert_agrees(result, [0.13**2 + 0.87**2], 1e-4, ceiling=0.03)


@pytest.mark.slow
def test_hamiltonian_steps_jump_too():
    assert_agrees(rvjax.estimate(key(0), SWAPPED, sampler=samplers.Hamiltonian()), [1.6, 2.4], ceiling=0.04)


@pytest.mark.slow
def test_a_plan_keeps_the_modes(tmp_path):
    rvjax.save(tmp_path / "plan", rvjax.tune(key(0), SWAPPED, precision=0.05))
    other = mixture([[1, 3], [3, 1]], [0.2, 0.8], parameter_names=["<low>", "high"])
    result = rvjax.estimate(key(1), other, plan=rvjax.load(tmp_path / "plan"))
    assert (np.abs(result.mean - np.array([2.6, 1.4])) < SIGMAS * result.mcse).all() and result.mcse.max() < 0.1


@pytest.mark.slow
def test_an_unnormalised_models_sign_flip_is_found():
    y = np.random.default_rng(0).normal(4, 1, 20)
    model = models.Unnormalised(
        y,
        lambda x, theta: -((x - theta[0] ** 2) ** 2).sum() / 2,
        simulate=lambda own, theta: theta[0] ** 2 + jax.random.normal(own, y.shape),
        prior=priors.Normal(0.5, 2),
        init=[2.0],
    )
    line = np.linspace(-3, 3, 6001)
    weights = np.exp(-10 * (y.mean() - line**2) ** 2) * stats.norm.pdf(line, 0.5, 2)
    assert_agrees(rvjax.estimate(key(0), model), [np.average(line, weights=weights)], ceiling=0.04)


@pytest.mark.slow
def test_switching_regimes_count_both_modes_in_the_means_and_the_evidence():
    model, answer = hard.regimes(), hard.regimes_answer()
    result = rvjax.estimate(key(0), model)
    assert_agrees(result, answer.mean, ceiling=0.02)
    rows = np.concatenate(result.draws)
    for draws in (result, rows[rows[:, 0] < rows[:, 1]]):  # another sampler's draws may keep to one mode
        evidence = rvjax.log_evidence(key(1), model, draws=draws, target_error=0.02)
        assert abs(evidence.value - answer.log_evidence) < SIGMAS * evidence.error <= SIGMAS * 0.02


@pytest.mark.slow
def test_a_curved_ridge_is_followed():
    result = rvjax.estimate(key(0), hard.breakage())
    assert_agrees(result, hard.breakage_answer().mean, ceiling=0.03)
    assert result.modes == ()


def test_a_peak_on_which_chains_stand_still_is_not_a_mode():
    draws = np.float32(np.random.default_rng(0).normal(size=(400, 2)))
    heights = -(draws**2).sum(1) / 2
    assert Cloud(draws, draws, heights).is_sound()
    assert not Cloud(np.repeat(draws[:10], 40, 0), draws, heights).is_sound()
    assert not Cloud(20 + 1e-5 * draws, draws, heights).is_sound()
    assert not Cloud(draws, draws, 1e9 + 100 * heights).is_sound()


@pytest.mark.slow
def test_a_filters_false_peaks_far_outside_the_prior_do_not_draw_the_chains():
    """In single precision this likelihood is noise once the level's log sd is under -15, which many searches reach."""
    model = series.nile(series.flows())
    for seed in range(12):
        chains = rvjax.sample(key(seed), model, num_draws=8)
        assert chains.details["num_modes"] == 1 and np.min(chains.draws) > 0
