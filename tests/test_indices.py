"""A user's function that reads past the end of an array is refused, unless the read is masked or meant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rvjax import models, priors
from rvjax._core.user_code import check_function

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
    "the data": (lambda t, d: t[0] * d["group"][7], r"data\['group'\]\[7\]"),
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
    "in range": lambda t, d: t[d["group"] - 1].sum() + t[-4] + t[2:9].sum(),
    "clip": lambda t, d: t.at[d["group"][2]].get(mode="clip") + t.at[NEXT].get(mode="clip"),
    "fill": lambda t, d: t.at[d["group"]].get(mode="fill", fill_value=0) + jnp.take(t, NEXT, fill_value=0),
    "where": lambda t, d: jnp.where(d["is_real"], jnp.exp(t[d["group"]]), 0).sum(),
    "where, written out": lambda t, d: sum(jnp.where(i < 3, t[i + 1], 0) for i in range(4)),
    "where, with a mask that varies": lambda t, d: jnp.where((NEXT < 4) & (t > 0), t[NEXT], 0),
    "times a mask": lambda t, d: (d["is_real"] * t[d["group"]]).sum() + (1.0 * (NEXT < 4)) @ t[NEXT],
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
