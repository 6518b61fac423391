"""With a plan from `tune`, `estimate` is a pure function, which adapts to each data set."""

import dataclasses
import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from test_pure_run import MODELS as NORMAL_MEANS
from truth import DATA, SIGMAS, assert_agrees, assert_same, key

import rvjax
from benchmarks import many
from rvjax import Status, models, priors, samplers, scores

COUNT = 10


def waits(total, prior=None):
    """With a flat prior, the posterior is Gamma(COUNT + 1, rate `total`)."""
    return models.Exponential(np.full(COUNT, total / COUNT), prior=prior)


def with_rate(rate):
    """The posterior is Gamma(COUNT + 2, rate 20 + `rate`)."""
    return waits(20.0, priors.Gamma(shape=2, scale=1 / rate))


@functools.cache
def plan():
    return rvjax.tune(key(0), waits(20.0), precision=0.02)


def stack(*trees):
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def members(batch):
    return [jax.tree.map(lambda leaf, k=k: leaf[k], batch) for k in range(len(batch.status))]


def fit(model, own_key=None):
    return rvjax.estimate(key(1) if own_key is None else own_key, model, plan=plan())


def test_one_plan_serves_posteriors_that_lie_far_apart():
    for total in (0.02, 20.0, 2e4):
        assert_agrees(fit(waits(total)), (COUNT + 1) / total, ceiling=0.02)
    assert_same(fit(waits(3.0)), fit(waits(3.0)))


def test_a_plan_prints_pickles_and_saves(tmp_path):
    assert "Exponential(rate)" in repr(plan()) and "mcse under 0.02" in repr(plan())
    rvjax.save(tmp_path / "plan", plan())
    for again in (pickle.loads(pickle.dumps(plan())), rvjax.load(tmp_path / "plan")):
        assert repr(again) == repr(plan())
        assert_same(rvjax.estimate(key(1), waits(3.0), plan=again), fit(waits(3.0)))


def test_a_stored_plan_opens():
    assert_agrees(rvjax.estimate(key(1), waits(3.0), plan=rvjax.load(DATA / "plan_v3.npz")), 11 / 3, ceiling=0.02)


def test_tracing_a_fit_shows_no_bar(capsys):
    jax.eval_shape(functools.partial(rvjax.estimate, plan=plan(), progress=True), key(1), waits(3.0))
    assert capsys.readouterr().err == ""


def test_g_is_read_afresh_at_each_call():
    factor = [1.0]

    def scaled(theta):
        return {"scaled": factor[0] * theta[0]}

    first = rvjax.estimate(key(1), waits(3.0), scaled, plan=plan())
    factor[0] = 2.0
    second = rvjax.estimate(key(1), waits(3.0), scaled, plan=plan())
    np.testing.assert_allclose(second.mean["scaled"], 2 * first.mean["scaled"], rtol=1e-5)


def test_a_target_that_the_plans_draws_cannot_reach_shows_in_the_status():
    result = rvjax.estimate(key(1), waits(3.0), lambda theta: {"scaled": jnp.sin(1e3 * theta[0])}, plan=plan())
    assert result.status == Status.TARGET_MISSED and "rvjax.tune" in result.warnings[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rvjax.estimate(key(0), waits(1.0), plan=plan(), num_draws=5), "leave out num_draws"),
        (lambda: rvjax.estimate(key(0), waits(1.0), plan=plan(), draws=np.ones(9)), "leave out draws"),
        (lambda: rvjax.estimate(key(0), models.Ising(np.eye(4)), plan=plan()), "tuned for a Exponential"),
        (lambda: rvjax.estimate(key(0), waits(1.0), plan={"precision": 0.02}), "rvjax.tune"),
        (lambda: rvjax.tune(key(0), waits(1.0), precison=0.02), "no option 'precison'"),
        (
            lambda: jax.jit(rvjax.estimate)(key(0), waits(1.0)),
            r"plan = rvjax.tune.*\n.*estimate\(key, model, plan=plan",
        ),
        (lambda: jax.grad(lambda x: fit(waits(20.0, priors.Uniform(0, x))).mean[0])(1.0), "moves a bound"),
        (lambda: jax.grad(lambda model: fit(model).mean[0])(jax.device_put(waits(20.0))), "not in the data"),
    ],
)
def test_what_cannot_be_right_is_refused(call, message):
    plan()
    with pytest.raises((ValueError, TypeError), match=message):
        call()


TOTALS = np.array([0.5, 20.0, 900.0, 7.0])


@pytest.mark.slow
@pytest.mark.devices
@pytest.mark.parametrize(
    "transform",
    [
        pytest.param(lambda f: jax.jit(jax.vmap(f)), marks=pytest.mark.versions, id="vmap"),
        pytest.param(lambda f: lambda *given: jax.lax.map(lambda one: f(*one), given), id="lax.map"),
        pytest.param(jax.pmap, id="pmap"),
    ],
)
def test_it_runs_under_each_transform(transform):
    totals = TOTALS[: jax.local_device_count()] if transform is jax.pmap else TOTALS
    plan()
    batch = transform(fit)(stack(*map(waits, totals)), jax.random.split(key(1), len(totals)))
    for result, total in zip(members(batch), totals, strict=True):
        assert_agrees(result, (COUNT + 1) / total, ceiling=0.02)


@pytest.mark.slow
def test_derivatives_in_the_prior_and_in_g_are_the_exact_ones():
    """The mean of c theta is c a / (20 + rate). Each derivative is judged by its spread over keys."""

    def mean(point, own_key):
        return rvjax.estimate(own_key, with_rate(point[0]), lambda theta: point[1] * theta[0], plan=plan()).mean

    def slopes(own_key):
        gradient = jax.grad(mean)
        first, second = jax.jvp(lambda x: gradient(x, own_key), (jnp.array([4.0, 3.0]),), (jnp.array([1.0, 0.0]),))
        return jnp.concatenate([first, second])

    plan()
    found, shape = np.asarray(jax.jit(jax.vmap(slopes))(jax.random.split(key(1), 32))), COUNT + 2
    exact = np.array([-3 * shape / 24**2, shape / 24, 6 * shape / 24**3, -shape / 24**2])
    assert (np.abs(found.mean(0) - exact) < SIGMAS * found.std(0) / len(found) ** 0.5).all()
    assert (found.std(0)[:2] < 0.02 * np.abs(exact[:2])).all()  # a plain covariance of 1,024 draws is off by 5%


@pytest.mark.slow
def test_a_prior_function_may_close_over_its_parameter_but_not_move_an_edge_with_it():
    def mean(rate, edge):
        model = waits(20.0, lambda theta: jnp.where(theta[0] < edge, -rate * theta[0], -jnp.inf))
        return fit(model).mean[0]

    plan()
    slope = jax.jit(jax.grad(mean))
    np.testing.assert_allclose(slope(4.0, 100.0), -(COUNT + 1) / 24**2, rtol=SIGMAS * 0.02)
    assert np.isnan(slope(4.0, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "kind"),
    [
        ({"sampler": samplers.Metropolis()}, "tractable"),
        ({"sampler": samplers.Hamiltonian()}, "tractable"),
        ({"sampler": samplers.Langevin()}, "field"),
        ({"sampler": samplers.Exchange()}, "field"),
        ({"sampler": samplers.PseudoMarginal(), "score_method": scores.Fisher()}, "latent"),
    ],
    ids=str,
)
def test_every_sampler_finds_a_posterior_many_sds_away_and_its_plan_saves(options, kind, tmp_path):
    rvjax.save(tmp_path / "plan", rvjax.tune(key(0), NORMAL_MEANS[kind](1.0), precision=0.05, **options))
    far = 5.0 if kind == "latent" else 40.0  # its proposal for the latent ignores y
    result = rvjax.estimate(key(1), NORMAL_MEANS[kind](far), plan=rvjax.load(tmp_path / "plan"))
    assert_agrees(result, far / 2, ceiling=0.05)
    np.testing.assert_allclose(result.sd, 0.5**0.5, rtol=SIGMAS / (2 * 400) ** 0.5)


@pytest.mark.slow
def test_a_posterior_that_warm_up_cannot_reach_gets_a_status(monkeypatch):
    monkeypatch.setattr("rvjax._inference.pure._MAX_WINDOWS", 4)
    tuned = rvjax.tune(key(0), NORMAL_MEANS["field"](1.0), precision=0.05, sampler=samplers.Exchange())
    result = jax.jit(lambda model: rvjax.estimate(key(1), model, plan=tuned))(NORMAL_MEANS["field"](1e4))
    assert result.status & Status.UNSUITED_PLAN and "had not settled" in " ".join(result.warnings)


@pytest.mark.slow
def test_each_member_of_a_batch_keeps_the_warnings_of_its_own_data(tmp_path):
    mixed = np.random.default_rng(0).choice([-1, 1], (4, 4))
    tuned = rvjax.tune(key(0), models.Ising(mixed), precision=0.05)
    both = stack(models.Ising(mixed), models.Ising(np.ones((4, 4))))
    usual, extreme = members(jax.jit(jax.vmap(lambda model: rvjax.estimate(key(1), model, plan=tuned)))(both))
    rvjax.save(tmp_path / "result", extreme)
    for result in (extreme, rvjax.load(tmp_path / "result"), rvjax.reduce_variance(extreme, extreme.scores)):
        assert "at an extreme" in result.warnings[0]
    assert usual.warnings == () and dataclasses.replace(extreme, carried_notes=None).notes == ()


@pytest.mark.slow
def test_models_built_under_vmap_are_fitted_and_invalid_data_get_a_status():
    data = many.lattices(3, seed=5)
    tuned = rvjax.tune(key(0), models.Ising(data[0]), precision=0.02)
    fit_each = jax.jit(jax.vmap(lambda y: rvjax.estimate(key(1), models.Ising(y), plan=tuned)))
    *valid, invalid = members(fit_each(np.array([*data, 2 * data[0]])))
    for result, mean in zip(valid, many.lattice_means(data), strict=True):
        assert_agrees(result, mean, ceiling=0.02)
    assert invalid.status and invalid.warnings


@pytest.mark.slow
@pytest.mark.promotes
def test_a_guided_filter_follows_the_path_of_each_series(tmp_path):
    data = many.count_series(2, seed=5)
    rvjax.save(tmp_path / "plan", rvjax.tune(key(0), many.series_model(data[0]), precision=0.05))
    tuned = rvjax.load(tmp_path / "plan")
    assert "Laplace-guided" in repr(tuned)
    result = rvjax.estimate(key(1), many.series_model(data[1]), plan=tuned)
    assert_agrees(result, many.series_means(data[1:])[0], ceiling=0.02)
    with pytest.raises(ValueError, match="another shape"):
        rvjax.estimate(key(1), many.series_model(data[1][:-1]), plan=tuned)


def pull(x, theta):
    return -jnp.exp(theta[0]) * x


def unit_noise(x, theta):
    return jnp.eye(1)


@pytest.mark.slow
def test_a_grid_that_is_too_coarse_for_other_data_gets_a_status():
    def build(rate):
        noise, path = np.random.default_rng(0).normal(size=20), [0.0]
        for shock in noise:
            path.append(np.exp(-rate / 4) * path[-1] + (-np.expm1(-rate / 2) / (2 * rate)) ** 0.5 * shock)
        return models.SDE(pull, unit_noise, np.arange(21) / 4, path, prior=priors.Normal(0, 2), init=[0.0])

    slow, fast = build(0.2), build(15.0)
    tuned = rvjax.tune(key(0), slow, precision=0.05)
    stack(slow, fast)  # tuning has not changed the model's grid
    assert rvjax.estimate(key(1), slow, plan=tuned).warnings == ()
    assert rvjax.estimate(key(1), fast, plan=tuned).status & Status.DISCRETISATION
