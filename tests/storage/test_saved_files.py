"""Saved results keep their meaning, and damaged files are refused."""

import collections
import copy
import dataclasses
import io
import json
import os
import pickle
import stat
import tracemalloc
import zipfile

import chex
import jax
import numpy as np
import pytest
from truth import DATA, gaussian_draws, key

import rvjax
from rvjax._core.status import Status

SAMPLES = [f"{kind}_v{version}.npz" for kind in ("estimate", "chains", "checkpoint") for version in (1, 2, 3)]
LINEAR = rvjax.Polynomial(1, fit="least_squares")
OURS = "damaged or not an rvjax file|Upgrade rvjax"
Pair = collections.namedtuple("Pair", "left right")
# The means of y and b are 1 and -2, which a linear control variate finds exactly.
ROWS = {"z": 1, "m.p.left.2": -2, "m.p.left.1": 100, "m.p.right": -6, "m.q": 10, "a": 1000}


@pytest.fixture(scope="module")
def ordered():
    """The call that made ordered_v1.npz."""

    def g(draw):
        pair = Pair(collections.OrderedDict([(2, draw["b"]), (1, 100 * draw["y"])]), 3 * draw["b"])
        inner = collections.defaultdict(list, q=10 * draw["y"], p=pair)
        return collections.OrderedDict(z=draw["y"], m=inner, a=1000 * draw["y"])

    x = np.random.default_rng(0).normal(size=(2, 40))
    draws, scores = collections.OrderedDict(y=1 + x[0], b=-2 + x[1]), collections.OrderedDict(y=-x[0], b=-x[1])
    return rvjax.reduce_variance(draws, scores, g, control=LINEAR)


def round_trip(result, folder):
    rvjax.save(folder / "saved", result)
    return rvjax.load(folder / "saved")


def test_rows_keep_their_numbers_whatever_the_order_of_keys(ordered, tmp_path):
    old = rvjax.load(DATA / "ordered_v1.npz")
    for result in (round_trip(ordered, tmp_path), old, round_trip(old, tmp_path), pickle.loads(pickle.dumps(old))):
        assert result.to_pandas()["mean"].to_dict() == pytest.approx(ROWS, rel=1e-4)
        assert result.parameter_names == ("y", "b")
        for tree, original in ((result.draws, ordered.draws), (result.scores, ordered.scores)):
            np.testing.assert_array_equal(jax.tree.leaves(tree), [original["y"], original["b"]])
        assert jax.tree.structure(result.mean) == jax.tree.structure(result.mcse)


def test_a_registered_dict_keeps_its_order_or_is_refused(ordered, tmp_path):
    def registered(order):
        cls = type("Table", (dict,), {})
        jax.tree_util.register_pytree_node(
            cls, lambda d: ([d[k] for k in order], None), lambda _, leaves: cls(zip(order, leaves, strict=True))
        )
        return dataclasses.replace(ordered, phi=cls(b=np.int32(0), c=np.int32(1), a=np.int32(2)))

    assert jax.tree.leaves(round_trip(registered("bca"), tmp_path).phi) == [0, 1, 2]
    assert jax.tree.leaves(round_trip(registered("abc"), tmp_path).phi) == [2, 0, 1]
    with pytest.raises(TypeError, match="Cannot save a Table"):
        round_trip(registered("cba"), tmp_path)


@pytest.mark.slow
def test_batched_stripped_and_derived_results_open_whole(tmp_path):
    draws, scores, _ = gaussian_draws(0, 200, 2)
    one = rvjax.reduce_variance(draws, scores, control=LINEAR)
    for result in (
        jax.vmap(lambda x, u: rvjax.reduce_variance(x, u, control=LINEAR))(
            *np.reshape([draws, scores], (2, 2, 100, 2))
        ),
        dataclasses.replace(one, draws=None, scores=None, values=None, controlled=None),
        rvjax.summaries.density(one, [0.0, 1.0, 2.0], control=LINEAR),
    ):
        chex.assert_trees_all_equal(round_trip(result, tmp_path), result)
    with pytest.raises(ValueError, match="could not be loaded again"):
        rvjax.save(tmp_path / "saved", dataclasses.replace(one, names=("one",)))


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_overwriting_keeps_the_mode(ordered, tmp_path):
    path = tmp_path / "saved"
    (tmp_path / "usual").touch()
    rvjax.save(path, ordered)
    assert path.stat().st_mode == (tmp_path / "usual").stat().st_mode
    for mode in (0o600, 0o664, 0o440):
        path.chmod(mode)
        rvjax.save(path, ordered)
        assert stat.S_IMODE(path.stat().st_mode) == mode


def parts(name):
    with np.load(DATA / name) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("header").tobytes()), arrays


def write(path, header, arrays, save=np.savez):
    text = header if isinstance(header, str) else json.dumps(header)
    save(path, header=np.frombuffer(text.encode(), np.uint8), **arrays)
    return path


@pytest.mark.parametrize("status", [Status.SCORE_MISMATCH, Status.TARGET_MISSED])
def test_a_result_of_format_1_fell_back_to_plain_means_only_for_wrong_scores(status, tmp_path):
    header, arrays = parts("estimate_v1.npz")
    arrays[header["fields"]["status"]["array"]] = np.int32(status)
    result = rvjax.load(write(tmp_path / "old.npz", header, arrays))
    assert result.details["fell_back"] == status & Status.SCORE_MISMATCH


def assert_refused_cheaply(path):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=OURS):
            rvjax.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**22
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", SAMPLES)
def test_a_flipped_bit_is_refused_or_changes_nothing(name, tmp_path):
    good, original, path = (DATA / name).read_bytes(), rvjax.load(DATA / name), tmp_path / "bad"
    generator, directory = np.random.default_rng(0), good.index(b"PK\x01\x02")
    # The zip's directory has no checksum, so it gets as many flips as the rest.
    for place in [*generator.integers(0, directory, 30), *generator.integers(directory, len(good), 30)]:
        path.write_bytes(good[:place] + bytes([good[place] ^ 1 << generator.integers(8)]) + good[place + 1 :])
        try:
            loaded = rvjax.load(path)
        except ValueError as error:
            assert "not an rvjax file" in str(error)
        else:
            chex.assert_trees_all_equal(loaded, original, strict=True)
    for length in generator.integers(0, len(good), 5):
        path.write_bytes(good[:length])
        assert_refused_cheaply(path)


def places(node):
    """Every (container, index) in a header."""
    for index in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, index
        yield from places(node[index])


@pytest.mark.parametrize("name", SAMPLES)
def test_a_wrongly_typed_header_is_refused_or_usable(name, tmp_path):
    (good, arrays), generator = parts(name), np.random.default_rng(0)
    junk = [None, True, -1, 10**30, 0.5, float("inf"), "x", [], [[]], {}, {"array": "array0"}, {"tuple": 3}]
    for _ in range(40):
        header = copy.deepcopy(good)
        found = list(places({field: part for field, part in header.items() if field != "arrays"}))
        node, index = found[generator.integers(len(found))]
        (header if "format" in node else node)[index] = junk[generator.integers(len(junk))]
        try:
            loaded = rvjax.load(write(tmp_path / "bad.npz", header, arrays))
        except ValueError as error:
            assert str(error).startswith(str(tmp_path))
        else:
            assert str(loaded) and isinstance(loaded.warnings, tuple)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize(
    ("kind", "names"),
    [
        ("estimate", ["array0", "array7", "array10", "array20"]),
        ("chains", ["array0", "array1", "array2"]),
        ("checkpoint", ["5/draws", "5/rate", "5/carry/0", "0/free"]),
    ],
)
def test_arrays_that_do_not_fit_the_header_are_refused(kind, names, version, tmp_path):
    header, arrays = parts(f"{kind}_v{version}.npz")
    for name in names:
        others = {other: array for other, array in arrays.items() if other != name}
        for change in ({}, {name: np.ones((3, 7))}, {name: np.ones((0, 10**12))}, {name: arrays[name].astype(str)}):
            with pytest.raises(ValueError, match=OURS):
                rvjax.load(write(tmp_path / "bad.npz", header, others | change))


@pytest.mark.parametrize("change", [{"done": 1001}, {"done": "3"}, {"total": 10**12}, {"leaves": 6}, {"buffers": []}])
def test_a_damaged_checkpoint_is_not_resumed(change, tmp_path):
    header, arrays = parts("checkpoint_v1.npz")
    header["loops"][-1] |= change
    path, model = write(tmp_path / "bad.npz", header, arrays), rvjax.models.Exponential(4.0)
    with pytest.raises(ValueError, match=OURS):
        rvjax.estimate(key(0), model, checkpoint=path, num_chains=4, num_draws=1000, num_simulations=128)


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


@pytest.mark.parametrize("part", ["header.npy", "array0.npy"])
@pytest.mark.parametrize(
    ("start", "zeros", "method"),
    [
        (npy((10**14,)), 0, zipfile.ZIP_STORED),
        (npy((10**8,)), 8, zipfile.ZIP_STORED),
        (npy((10**14,), "|V0"), 0, zipfile.ZIP_STORED),
        (npy((-1, -1)), 8, zipfile.ZIP_STORED),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff", 0, zipfile.ZIP_STORED),
        (b"\x93NUMPY\x01\x00\x28\x23" + b"-" * 9000, 0, zipfile.ZIP_STORED),
        (npy((2**20,)), 2**23, zipfile.ZIP_DEFLATED),
        (npy((2**20,)), 2**23, zipfile.ZIP_BZIP2),
    ],
    ids=["huge", "large", "void", "negative", "long header", "deep header", "deflate bomb", "bzip2 bomb"],
)
def test_declared_sizes_are_not_believed(part, start, zeros, method, tmp_path):
    with zipfile.ZipFile(DATA / "chains_v1.npz") as good, zipfile.ZipFile(tmp_path / "bad", "w", method) as bad:
        for name in good.namelist():
            bad.writestr(name, start + bytes(zeros) if name == part else good.read(name))
    assert_refused_cheaply(tmp_path / "bad")


@pytest.mark.parametrize("depth", [400, 20_000])
def test_a_deeply_nested_header_is_refused(depth, tmp_path):
    header, arrays = parts("chains_v1.npz")
    text = json.dumps(header).replace("null", '{"list": [' * depth + "]}" * depth)
    assert_refused_cheaply(write(tmp_path / "bad.npz", text, arrays))


@pytest.mark.parametrize("name", SAMPLES)
def test_a_file_that_its_owner_compressed_opens(name, tmp_path):
    path = write(tmp_path / "small.npz", *parts(name), save=np.savez_compressed)
    chex.assert_trees_all_equal(rvjax.load(path), rvjax.load(DATA / name), strict=True)
