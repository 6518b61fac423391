"""A user's function that reads past the end of an array is refused, unless the read is masked or meant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rvjax
from rvjax import models, priors
from rvjax._core.user_code import check_function
from rvjax._result.inputs import evaluate

THETA = jax.ShapeDtypeStruct((4,), "float32")
DATA = {"group": np.array([1, 2, 4, 3]), "is_real": np.array([True, True, False, True])}
NEXT = np.arange(1, 5)


def loop(body, count=4):
    return jax.lax.fori_loop(0, count, lambda i, total: total + body(i), 0.0)


STRAY = {
    "a number": (lambda t, d: t[4], r"theta\[4\], but theta has 4 entries \(test_indices.py, line"),
    "a negative number": (lambda t, d: t[-5], r"theta\[-5\]"),
    "a list": (lambda t, d: t[np.array([0, 6])].sum(), r"theta\[6\]"),
    "groups counted from one": (lambda t, d: t[d["group"]].sum(), r"theta\[4\]"),
    "the data": (lambda t, d: t[0] * d["group"][7].astype(float), r"data\['group'\]\[7\]"),
    "a column": (lambda t, d: t.reshape(2, 2)[:, 2], "index 2 of an array, on an axis with 2 entries"),
    "under jit": (jax.jit(lambda t, d: jax.nn.softplus(t[5])), r"theta\[5\]"),
    "under vmap": (lambda t, d: jax.vmap(lambda i: t[i])(d["group"]), r"theta\[4\]"),
    "a long loop's last pass": (lambda t, d: loop(lambda i: t[i // 250], 1001), r"theta\[4\]"),
    "a scan's middle": (lambda t, d: jax.lax.map(lambda i: t[i], jnp.zeros(99, int).at[40].set(9)), r"theta\[9\]"),
    "a while loop": (lambda t, d: jax.lax.while_loop(lambda x: x < t[4], lambda x: x + 1, 0.0), r"theta\[4\]"),
    "one branch": (lambda t, d: jax.lax.cond(t[0] > 0, lambda: t[4], lambda: t[1]), r"theta\[4\]"),
    "one side of where": (lambda t, d: jnp.where(t[0] > 0, t[4], 0), r"theta\[4\]"),
    "the wrong mask": (lambda t, d: jnp.where(d["is_real"], t[NEXT], 0), r"theta\[4\]"),
    "a comparison": (lambda t, d: (t[4] > 0).astype(int), r"theta\[4\]"),
    "a library's own where": (lambda t, d: jax.scipy.stats.gamma.logpdf(t, 2, scale=t[NEXT]), r"theta\[4\]"),
}
MEANT = {
    "in range": lambda t, d: t[d["group"] - 1].sum() + t[-4],
    "open slices": lambda t, d: t[2:].sum() + t[4:].sum() + t[-2:].sum() + t[len(t) // 2 :].sum() + t[3:4].sum(),
    "halves": lambda t, d: t[: len(t) // 2] @ t[len(t) // 2 :],
    "clip": lambda t, d: t.at[d["group"][2]].get(mode="clip") + t.at[NEXT].get(mode="clip"),
    "fill": lambda t, d: t.at[d["group"]].get(mode="fill", fill_value=0) + jnp.take(t, NEXT, fill_value=0),
    "where": lambda t, d: jnp.where(d["is_real"], jnp.exp(t[d["group"]]), 0).sum(),
    "where, written out": lambda t, d: sum(jnp.where(i < 3, t[i + 1], 0) for i in range(4)),
    "where, with a mask that varies": lambda t, d: jnp.where((NEXT < 4) & (t > 0), t[NEXT], 0),
    "times a mask": lambda t, d: (d["is_real"].astype(float) * t[d["group"]]).sum() + (1.0 * (NEXT < 4)) @ t[NEXT],
    "cut off": lambda t, d: (t * t[NEXT])[:-1].sum(),
    "set again": lambda t, d: t[NEXT].at[3].set(0),
    "unused": lambda t, d: (t[4], t[0])[1],
    "where in a loop": lambda t, d: loop(lambda i: jnp.where(i < 3, t[i + 1], 0)),
    "cond in a loop": lambda t, d: loop(lambda i: jax.lax.cond(i < 3, lambda: t[i + 1], lambda: 0.0)),
    "a scan's last row, cut off": lambda t, d: jax.lax.map(lambda i: t[i], NEXT)[:-1],
}


@pytest.mark.parametrize("case", STRAY)
def test_a_stray_read_is_named(case):
    function, message = STRAY[case]
    with pytest.raises(ValueError, match=f"^f reads {message}"):
        check_function("f(theta, data)", function, THETA, DATA)


@pytest.mark.parametrize(("start", "stop"), [(3, 5), (4, 6), (5, 7)])
def test_a_slice_that_is_cut_short_is_warned_of(start, stop):
    with pytest.warns(RuntimeWarning, match=rf"^f takes theta\[{start}:{stop}\]"):
        check_function("f(theta)", lambda t: t[0] + t[start:stop].sum(), THETA)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", MEANT)
def test_a_read_that_is_masked_or_meant_passes(case):
    found = check_function("f(theta, data)", MEANT[case], THETA, DATA)
    assert found.shape == jax.eval_shape(MEANT[case], THETA, DATA).shape


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda t: t[0] if t[0] > 0 else 0.0, "Python if"),
        (lambda t: np.exp(t[0]), "NumPy"),
        (lambda t: float(t[0]), "Python number"),
        (lambda t: t[t > 0].sum(), "mask"),
    ],
)
def test_a_function_that_is_not_jax_is_named(function, cause):
    with pytest.raises(TypeError, match=f"^log_density must be written in JAX, but it .*{cause}"):
        models.Tractable(function, [0.0])


def test_a_prior_that_reads_past_the_parameters_is_refused():
    with pytest.raises(ValueError, match=r"prior reads theta\[4\], but theta has 1 entry .* are \('rate',\)"):
        models.Exponential(1.0, prior=priors.Truncated(lambda theta: -((theta[0] - theta[4]) ** 2), 0, 9))


def normal(x, mean):
    return jax.scipy.stats.norm.logpdf(x, mean).sum()


OPEN = {"prior": priors.Normal(0, 1), "init": [0.0, 0.0]}
ROWS = np.array([0.0, 1.0, 2.0, 1.0])
DRAWS = np.random.default_rng(0).normal(size=(50, 2))


def state_space(log_emission, draw_transition=lambda key, x, t: x + jax.random.normal(key), first=0.0, **options):
    return models.StateSpace(
        ROWS,
        draw_initial=lambda key, t: jnp.asarray(first),
        draw_transition=draw_transition,
        log_emission=log_emission,
        **OPEN,
        **options,
    )


PAST_THE_SECOND = {
    "simulate": lambda: models.GibbsRandomField(ROWS[:2], lambda y: y, simulate=lambda k, t: t + t[2], **OPEN),
    "statistics": lambda: models.GibbsRandomField(ROWS[:2], lambda y: y + y[2], simulate=lambda k, t: t, **OPEN),
    "sweep": lambda: models.GibbsRandomField(ROWS[:2], lambda y: y, sweep=lambda k, y, t: y * t[2], **OPEN),
    "log_density": lambda: models.Unnormalised(0.0, lambda y, t: y * t[2], simulate=lambda k, t: t[0], **OPEN),
    "log_joint": lambda: models.LatentVariable(
        np.arange(3), lambda x, t, group: normal(x, t[group]), grouped=True, **OPEN
    ),
    "draw_data": lambda: models.LatentVariable(
        ROWS, lambda x, t, y: normal(x, y), grouped=True, draw_data=lambda k, x, t, y: x + t[2], **OPEN
    ),
    "draw_transition": lambda: state_space(lambda y, x, t: normal(y, x), lambda key, x, t: x + t[2]),
    "log_emission": lambda: models.HiddenMarkov(
        ROWS,
        initial=lambda t: jnp.ones(3) / 3,
        transition=lambda t: jnp.ones((3, 3)) / 3,
        log_emission=lambda y, x, t: normal(y, t[x]),
        **OPEN,
    ),
    "drift": lambda: models.SDE(
        lambda x, t, covariates: t[covariates.astype(int)] * x,
        lambda x, t: 1.0,
        np.arange(4.0),
        ROWS,
        covariates=ROWS,
        **OPEN,
    ),
    "diffusion": lambda: models.SDE(lambda x, t: x, lambda x, t: 1 + x[2] ** 2, ROWS.cumsum(), np.ones((4, 2)), **OPEN),
    "Term own: statistic": lambda: models.ERGM(np.eye(2)[::-1], rvjax.terms.custom("own", lambda ties: ties[0][2])),
    "g": lambda: rvjax.reduce_variance(DRAWS, -DRAWS, lambda t: t[2]),
    "logdensity_fn": lambda: rvjax.adapters.from_blackjax(DRAWS, lambda t: t[2] - t @ t),
}


@pytest.mark.parametrize("name", PAST_THE_SECOND)
def test_each_kind_of_function_is_checked(name):
    with pytest.raises(ValueError, match=rf"^{name} reads (\w+\[2\]|index 2 )"):
        PAST_THE_SECOND[name]()


@pytest.mark.slow
def test_a_discrete_state_is_checked_as_an_index():
    with pytest.raises(ValueError, match=r"^log_emission reads theta\[2\]"):
        state_space(lambda y, x, t: normal(y, t[x]), lambda key, x, t: x + 1, first=1)


def test_g_may_branch_on_its_own_constants():
    values = evaluate(lambda t: t[int(jnp.argmax(ROWS[:2]))], DRAWS, (50,))
    np.testing.assert_allclose(values, DRAWS[:, 1], rtol=1e-6)
