"""The status bits, as users of `jit` meet them."""

import re
from pathlib import Path

import jax
import numpy as np
import pytest

import rvjax
from rvjax import Status


@pytest.mark.slow
def test_a_bit_is_tested_on_a_traced_status():
    @jax.jit
    def trouble(draws, scores):
        status = rvjax.reduce_variance(draws, scores, control=rvjax.Polynomial(1)).status
        return status & Status.SCORE_MISMATCH, status & ~Status.SCORE_MISMATCH

    draws = np.random.default_rng(0).normal(size=400).astype(np.float32)
    with jax.numpy_dtype_promotion("strict"):
        assert trouble(draws, -draws) == (0, 0)
        assert trouble(draws, draws) == (16, 0)


@pytest.mark.parametrize("x64", [False, True])
def test_bits_keep_a_status_in_int32_under_strict_promotion(x64):
    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        found = jax.jit(lambda status: status & (Status.STUCK | Status.DIVERGENT))(np.int32(65536 + 4))
    assert found.dtype == np.int32 and Status(int(found)) is Status.DIVERGENT


def test_the_manual_gives_every_bit_with_its_value():
    text = (Path(__file__).parents[2] / "docs/warnings.md").read_text("utf-8")
    assert set(re.findall(r"`([A-Z_]+)` \((\d+)\)", text)) == {(bit.name, str(bit.value)) for bit in Status}
