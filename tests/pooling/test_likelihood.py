import dataclasses
import functools
import pickle
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from interrupts import interrupt_in
from truth import DATA, GAMANEG, ISING, SIGMAS, assert_agrees, assert_same, exact, ising_mean_statistic, key

import rvjax
from benchmarks import contagion, problems, small_graphs, unnormalised
from benchmarks.calibration import pooled
from rvjax import Status, adapters, models, priors

LINE = exact.grid((0.25, 0.65, 400))


@functools.cache
def lattice():
    model = problems.model("lattice")
    return model, rvjax.likelihood(key(0), model)


def assert_gives_mean(model, loglik, points, truth, accuracy=0.0):
    mean, sd = pooled.moments_on_grid(model, loglik, points)
    assert loglik.warnings == () and 0 < loglik.error <= 0.03
    assert (np.abs(mean - truth) <= SIGMAS * np.hypot(loglik.error * sd, accuracy)).all(), (mean, truth, loglik)


def test_a_lattice_has_its_exact_mean():
    assert_gives_mean(*lattice(), LINE, ISING.mean)


@pytest.mark.slow
def test_a_network_with_a_cliff_has_its_exact_mean():
    model = problems.model("Gamaneg")
    points = exact.grid((-4.5, 5, 190), (-0.9, 0.4, 260))
    assert_gives_mean(model, rvjax.likelihood(key(0), model), points, GAMANEG.mean)


@pytest.mark.slow
@pytest.mark.promotes
@pytest.mark.parametrize(
    ("build", "axes"),
    [
        (contagion.small, [(-4, 4, 32)] * 3),
        (lambda: (unnormalised.model(sweep=unnormalised.sweep), unnormalised.answer()), unnormalised.AXES),
        (small_graphs.curved, [(-4, 4, 32), (-4, 4, 32), (0, 6, 48)]),
    ],
    ids=["missing data", "not linear", "curved"],
)
def test_other_kinds_have_their_exact_means(build, axes):
    model, truth = build()
    assert_gives_mean(model, rvjax.likelihood(key(0), model), exact.grid(*axes), truth)


def test_its_derivatives_are_the_score_and_the_information():
    loglik, step = lattice()[1], 0.004
    information = (ising_mean_statistic(0.43 + step) - ising_mean_statistic(0.43 - step)) / (2 * step)
    slope, curvature = jax.jit(lambda own: (jax.grad(own)(0.43), jax.hessian(own)(0.43)))(loglik)
    assert abs(slope - (294 - ising_mean_statistic(0.43))) < SIGMAS * loglik.error * information**0.5
    assert abs(curvature / -information - 1) < SIGMAS * 2 * loglik.error


def test_theta_may_be_a_number_a_vector_a_batch_or_a_dict():
    loglik = lattice()[1]
    values = jax.jit(jax.vmap(loglik))(np.float32([[0.4], [0.45]]))
    for theta in ([0.4, 0.45], [[0.4], [0.45]], {"coupling": [0.4, 0.45]}):
        np.testing.assert_allclose(jax.jit(lambda theta=theta: loglik(theta))(), values, rtol=1e-4)
    with pytest.raises(ValueError, match="coupling"):
        loglik({"field": 0.4})
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        rvjax.likelihood(key(0), models.Tractable(jnp.sum, [0, 0]))(np.zeros(3))


def test_it_pickles_and_saves_whole(tmp_path):
    loglik = lattice()[1]
    rvjax.save(tmp_path / "file", loglik)
    for again in (rvjax.load(tmp_path / "file"), pickle.loads(pickle.dumps(loglik))):
        assert_same(jax.tree.leaves(again)[:-1], jax.tree.leaves(loglik)[:-1])
        assert repr(again) == repr(loglik)


@pytest.mark.parametrize("kind", ["bank", "polynomial"])
def test_a_stored_likelihood_opens(kind):
    """Of ten exponential observations that sum to 20, as statistics and as a density."""
    loglik = rvjax.load(DATA / f"likelihood_v3_{kind}.npz")
    assert abs(jax.jit(jax.grad(loglik))(0.6) - (10 / 0.6 - 20)) < SIGMAS * loglik.error * 10**0.5 / 0.6
    assert loglik.check(np.linspace(0.4, 0.7, 64)).warnings == ()


def test_draws_outside_the_region_are_noticed_and_refining_covers_them():
    model, loglik = lattice()
    noise = np.random.default_rng(0).normal(size=500)
    assert loglik.check(0.43 + 0.03 * noise).warnings == ()
    far = 0.1 + 0.03 * noise
    found = loglik.check(far)
    assert found.outside_share > 0.9 and "refine" in found.warnings[0] and loglik.region[0] > 0.1
    better = loglik.refine(key(1), model, far)
    assert better.check(far).warnings == ()
    assert abs(jax.jit(jax.grad(better))(0.1) - (294 - ising_mean_statistic(0.1))) < SIGMAS * better.error / 0.03
    assert loglik.refine(key(0), model, 0.43 + 0.03 * noise, precision=0.008).error < 0.01 < loglik.error
    with pytest.raises(ValueError, match="other data"):
        loglik.refine(key(1), models.Ising(np.eye(16)), far)


def test_a_closed_form_is_exact_and_leaves_out_the_prior(tmp_path):
    loglik = rvjax.likelihood(key(0), models.Exponential([1.0, 3.0], prior=priors.Gamma(shape=5, scale=1)))
    np.testing.assert_allclose(loglik([0.5, 2.0, -1.0]), [2 * np.log(0.5) - 2, 2 * np.log(2) - 8, -np.inf], 1e-6)
    assert rvjax.likelihood(key(0), models.Tractable(jnp.sum, [1], bounds=(0, 2)))(3.0) == -np.inf
    assert loglik.error == 0 and loglik.check(np.arange(1.0, 99)) == (0, 0, ())
    with pytest.raises(TypeError, match="pickle"):
        rvjax.save(tmp_path / "file", loglik)


def test_too_many_parameters_are_refused():
    model = models.GibbsRandomField(np.zeros(17), jnp.tanh, sweep=lambda _, y, __: y, prior=priors.Normal(0, 1))
    with pytest.raises(ValueError, match="17 parameters.*estimate"):
        rvjax.likelihood(key(0), model)


def normal_sum(y, theta):
    return theta[0] * y.sum() - (y**2).sum() / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sweep", "starts", "text"),
    [
        (lambda key, y, theta: 2 * theta[0] + jax.random.normal(key, (4,)), (), "does not draw"),
        (lambda key, y, t: jnp.where(y > 20, y, t[0] + jax.random.normal(key, (4,))), [np.full(4, 50.0)], "degenerate"),
    ],
)
def test_a_faulty_simulator_gives_a_warning_that_adapters_pass_on(sweep, starts, text):
    model = models.Unnormalised(
        np.zeros(4), normal_sum, sweep=sweep, starts=starts, prior=priors.Normal(0, 1), init=[0]
    )
    with pytest.warns(RuntimeWarning, match=text):
        loglik = rvjax.likelihood(key(0), model)
    result = adapters.from_blackjax(np.random.default_rng(0).normal(0, 0.3, (400, 1)), loglik)
    assert result.status & Status.DOUBTFUL_LIKELIHOOD and any(text in warning for warning in result.warnings)


@functools.cache
def exact_draws():
    """From the likelihood's own posterior, so that all that remains of a mean's error is the likelihood's."""
    line = np.linspace(0.25, 0.65, 4001)
    weights = np.exp(np.asarray(lattice()[1](line), float))
    return np.interp(np.random.default_rng(0).random((2000, 1)), weights.cumsum() / weights.sum(), line)


@pytest.mark.versions
def test_an_adapter_adds_the_error_however_the_likelihood_is_called():
    loglik = lattice()[1]
    jitted = jax.jit(lambda own, theta: jax.lax.map(own, jnp.stack([theta, theta])).mean())
    jitted(loglik, np.float32([0.4]))  # so that it has been traced before
    direct, nested = (adapters.from_blackjax(exact_draws(), x) for x in (loglik, functools.partial(jitted, loglik)))
    assert_agrees(direct, ISING.mean, ceiling=0.025)
    np.testing.assert_allclose(nested.mcse, direct.mcse, rtol=0.01)
    np.testing.assert_allclose(direct.mcse / direct.sd, loglik.error, rtol=0.3)
    unaware = dataclasses.replace(direct, details={k: x for k, x in direct.details.items() if "shifts" not in k})
    for derive in (lambda x: rvjax.reduce_variance(x, x.scores), rvjax.summaries.sd):
        assert derive(direct).mcse > 3 * derive(unaware).mcse


def test_an_adapter_warns_of_draws_outside_the_region():
    result = adapters.from_blackjax(exact_draws() - 0.3, lattice()[1])
    assert result.status & Status.OUTSIDE_REGION and any("loglik.refine" in text for text in result.warnings)


@pytest.mark.slow
def test_an_interrupted_call_resumes(tmp_path, monkeypatch):
    model, loglik = lattice()
    interrupt_in("checking", monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        rvjax.likelihood(key(0), model, checkpoint=tmp_path / "file")
    assert repr(rvjax.likelihood(key(0), model, checkpoint=tmp_path / "file")) == repr(loglik)


@pytest.mark.manual
@pytest.mark.promotes
def test_the_manuals_samplers_and_optimisers_find_the_exact_posterior():
    names, page = {}, Path(__file__).parents[2] / "docs/likelihoods.md"
    for example in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(compile(example, page.name, "exec"), names)
    assert_agrees(
        dataclasses.replace(
            x := names["by_numpyro"], mean=x.mean["coupling"], mcse=x.mcse["coupling"], sd=x.sd["coupling"]
        ),
        ISING.mean,
        ceiling=0.03,
    )
    for name in ("by_nuts", "by_smc"):
        assert_agrees(names[name], ISING.mean, ceiling=0.03)
    # Neither is the mean: the mode lies 0.08 sd below it, and the last steps of SVI are noisy.
    assert abs(names["mode"][0] - ISING.mean[0]) < 0.2 * ISING.sd[0]
    assert abs(names["by_svi"] - ISING.mean[0]) < 0.3 * ISING.sd[0]
