"""Every migration from what older releases stored. The rest of the package knows only today's format.

Commit ed53f2b wrote format 1, and 1fa00a9 wrote format 2. Their pickles name classes by path and attributes by name,
and their checkpoints know a model by a digest of its leaves, in the order of those names. Classes and attributes are
given here as text, since that is how the files hold them.
"""

import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from rvjax._core import pytree
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Pytree
from rvjax._core.remarks import Memo, Remark
from rvjax._core.reports import ScoreReport, as_details
from rvjax._core.reports import read as read_report
from rvjax._core.status import Status
from rvjax._filters import guided, routes
from rvjax._filters.bootstrap import Bootstrap
from rvjax._filters.bridges import Bridges
from rvjax._filters.choice import read_choice
from rvjax._storage import archive
from rvjax._storage.checkpoint import Checkpoint, Identity
from rvjax._storage.serial import digest

AnyTree = TypeVar("AnyTree", bound=Pytree)

# By the name of a class or of any of its bases.
RENAMED: dict[str, dict[str, str]] = {"ERGM": {"_was_dense": "_chose_sparse"}}  # from the released name to today's
ADDED: dict[str, set[str]] = {}  # leaves that no release had. For old pickles, each needs a default on its class

_OLD_DIGEST = "leaves in format 2"  # stands for the inputs of an old checkpoint until its model is known
_OLD_STEPS_PER_GAP = 6  # of an SDE whose checkpoint records no grid


def _classes(node: object) -> list[str]:
    return [base.__name__ for base in type(node).__mro__ if base.__module__.startswith("rvjax.")]


def _renamed(node: Pytree) -> dict[str, str]:
    return {old: new for name in _classes(node) for old, new in RENAMED.get(name, {}).items()}


# Files.


def read(path: archive.FilePath) -> archive.Contents:
    """A file of any format, laid out as today's. `upgrade_result` or `upgrade_checkpoint` then completes it."""
    return archive.read(path, _upgrade_layout)


def _upgrade_layout(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    if header["version"] < 2:
        header["arrays"] = archive.list_arrays(arrays)
        _mark_ordered_dicts([node for name, node in header.get("fields", {}).items() if name != "details"])
    if header["version"] < 3 and header["kind"] == "checkpoint":
        header["inputs"] = {_OLD_DIGEST: header.pop("data")}
        header.setdefault("choices", {})
        arrays["probe_point"] = np.zeros(len(header["parameter_names"]))
        header["arrays"]["probe_point"] = archive.list_arrays(arrays)["probe_point"]


def _mark_ordered_dicts(node: Any) -> None:
    """Format 1 wrote every dict alike. JAX had sorted all but an OrderedDict, so keys out of order give one away."""
    if isinstance(node, dict) and "dict" in node:
        keys = [(isinstance(key, str), key) for key, _ in node["dict"]]
        if keys != sorted(keys):
            node["ordered_dict"] = node.pop("dict")
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else ():
        _mark_ordered_dicts(child)


# Results.


def upgrade_result(fields: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an `Estimate` or `Chains`, from a file or a pickle."""
    if "mean" in fields and "approximation" not in fields:  # format 1 gave plain means for this trouble alone
        doubts = fields["status"] & Status.SCORE_MISMATCH.value
        fields = fields | {"details": fields["details"] | {"fell_back": fields["details"].get("fell_back", doubts)}}
    words = set(fields.get("context", ()))  # format 2 kept the next facts only as these
    if "approximation" not in fields and "langevin" in words:
        scores, lag_bias = read_report(ScoreReport, fields["details"]), fields["details"].get("lag_bias", np.zeros(()))
        is_own = scores.num_sweeps is not None and scores.score_memory is None  # the sampler gave its scores
        added = ScoreReport(is_persistent=np.ones(np.shape(fields["status"]), bool) if is_own else None)
        fields = fields | {"details": fields["details"] | as_details(added), "approximation": Approximation(lag_bias)}
    if "mean" in fields and "is_summary" not in fields:
        is_unconstrained = bool(words & {"numpyro", "pymc", "from_stan"}) and "model" not in words
        fields = fields | {"is_summary": "summary" in words, "is_unconstrained": is_unconstrained}
    return fields


# Pickles.


def open_old_pickles(*results: type) -> None:
    """Has models, remarks and these classes of result upgrade what they are unpickled from."""
    vars(pytree)["Remark"] = Remark
    sys.modules.update({"rvjax.models._series.guide": guided, "rvjax.models._state_space.routes": routes})
    restorers: dict[type, Callable[..., None]] = {Pytree: _restore_pytree, Remark: _restore_remark}
    for owner, restore in (restorers | dict.fromkeys(results, _restore_result)).items():
        setattr(owner, "__setstate__", restore)  # noqa: B010


def _restore_pytree(node: Pytree, state: dict[str, Any]) -> None:
    renamed = _renamed(node)
    vars(node).update({renamed.get(name, name): value for name, value in state.items()})
    if "Series" in _classes(node) and "_filter" not in state:
        _give_filter(vars(node))
    if "IsingNetwork" in _classes(node) and "_items" in state:
        getattr(node, "upgrade")(vars(node).pop("_items"))  # noqa: B009
    if "RandomEffectsLogistic" in _classes(node):  # its own proposal was once wrapped as a user's is
        vars(node)["_draw"] = getattr(state["_draw"], "function", state["_draw"])


def _give_filter(series: dict[str, Any]) -> None:
    """Flags once said which filter a series had, and a pilot's choices were JSON."""
    own = guided.Blind() if series.pop("_is_hidden", False) else Bridges() if "_drift" in series else Bootstrap()
    series["_filter"] = guided.Guided(series.pop("_guide")) if "_guide" in series else own
    series["_pilots"] = Memo()
    if "_tuning" in series:
        built, choices = series["_tuning"].value
        series["_tuning"] = Remark((built, read_choice(choices)))


def _restore_remark(remark: Remark, state: dict[str, Any]) -> None:
    vars(remark).update(vars(Remark(state["value"])) if "value" in state else state)


def _restore_result(result: object, state: dict[str, Any]) -> None:
    vars(result).update(upgrade_result(state))


# Checkpoints.


def upgrade_checkpoint(checkpoint: Checkpoint, model: AnyTree, identify: Callable[[AnyTree], Identity]) -> AnyTree:
    """The model as the run knew it. An old checkpoint of this model gains today's identity, and any other is refused.

    What the run must go on doing in the old way joins its choices, so that it holds once the file is written again.
    """
    old = checkpoint.identity
    choices = checkpoint.choices
    if _OLD_DIGEST not in old.inputs:
        return next(itertools.islice(_former_models(model), choices.get("former", 0), None))
    for age, known in enumerate(_former_models(model)):
        if digest(list(_old_leaves(known))) == old.inputs[_OLD_DIGEST]:
            choices["former"] = age
            break
    else:
        raise checkpoint.of_another_model(["data, prior or precision"])

    ours = identify(known._replace(prior=_with_old_formulas(vars(known)["prior"])))
    # Format 1 probed every model, even one with no functions.
    checkpoint.identity = old._replace(probe=old.probe[-len(ours.probe) :])
    checkpoint.check_probe(ours.probe)
    if checkpoint.settings.pop("model", _old_variant(known)) != _old_variant(known):
        raise checkpoint.of_another_model(["simulator or number of observations"])
    if "grid" in choices and "num_latent" in ours.inputs:
        raise checkpoint.of_another_model(["num_latent"])
    if "grid" not in choices:
        choices["steps_per_gap"] = _OLD_STEPS_PER_GAP
    if "keeps_scores" not in choices and _had_invalid_scores(known):
        _drop_scores(checkpoint)
    checkpoint.identity = identify(known)._replace(parameter_names=old.parameter_names)
    return known


def former(model: AnyTree) -> AnyTree:
    """Without the packed spins and the exact likelihood of pairs that it has gained since format 1."""
    state = vars(model)
    if "Ising" in _classes(model) and (state["_is_periodic"] or state["_inside"] is not None):
        return model._replace(_up=None, _inside=None)
    return model._replace(_pairs=None) if "ERGM" in _classes(model) else model


def _former_models(model: Any) -> Iterator[Any]:
    """What an old run may have used, newest first. Format 1 chose the sparse simulator less often."""
    yield model
    if "IsingNetwork" in _classes(model):
        yield model.as_packed()
    yield former(model)
    yield former(model).as_dense() if vars(model).get("_chose_sparse") else former(model)


def _old_leaves(tree: Any) -> Iterator[Any]:
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Pytree | Remark)):
        if isinstance(node, Pytree):
            released = {new: old for old, new in _renamed(node).items()}
            added = {name for owner in _classes(node) for name in ADDED.get(owner, ())}
            children = {released.get(name, name): x for name, x in pytree.children(node).items() if name not in added}
            yield from _old_leaves([children[name] for name in sorted(children)])
        elif not isinstance(node, Remark):
            yield node


def _with_old_formulas(prior: Any) -> Any:
    """Those that old probes used, which round badly at large shapes."""

    def has_shapes(node: Any) -> bool:
        return not {"Gamma", "_Frozen"}.isdisjoint(_classes(node))

    return jax.tree.map(lambda x: x._replace(_large_shape=np.inf) if has_shapes(x) else x, prior, is_leaf=has_shapes)


def _old_variant(model: Any) -> str:
    """The setting "model" of format 2, which told apart models with the same leaves."""
    if "Exponential" in _classes(model):
        return repr(f"{model.inputs()['count']} observations")
    return repr(model.inputs()["simulator"] if "Ising" in _classes(model) else "")


def _had_invalid_scores(model: Pytree) -> bool:
    """Format 1 scored every state-space model by backward sampling, which is valid only on the default route."""
    return "StateSpace" in _classes(model) and (route := vars(model)["_route"]) != type(route)()


def _drop_scores(checkpoint: Checkpoint) -> None:
    """With every batch of draws after the first, since those scores sized them."""
    loops = checkpoint.loops
    checkpoint.choices["keeps_scores"] = not loops
    kept = next((index + 1 for index, loop in enumerate(loops) if loop.stage == "sampling"), None)
    checkpoint.loops = [loop for loop in loops[:kept] if loop.stage != "scores"]
    for loop in checkpoint.loops:
        loop.buffers.pop("scores", None)


def keeps_scores(checkpoint: Checkpoint | None) -> bool:
    """False for a run whose sampler's scores were dropped, so that all of its draws must be scored afresh."""
    return checkpoint is None or checkpoint.choices.get("keeps_scores", True)


def fit_carry(saved: list[np.ndarray], live: list[Any]) -> list[Any]:
    """The leaves of a stored loop's carry, laid out as the `live` ones are.

    Formats 1 and 2 merged the groups into the chains' axis, and stored no proposal for `Langevin`.
    """
    if len(saved) > len(live) or any(old.size != np.size(new) for old, new in zip(saved, live, strict=False)):
        raise ValueError(
            "The checkpoint holds the state of another sampler or simulator. It was left as it is: rvjax.load reads "
            "its draws."
        )
    return [old.reshape(np.shape(new)) for old, new in zip(saved, live, strict=False)] + live[len(saved) :]
