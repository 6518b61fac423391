"""Saving and loading results and plans."""

import dataclasses
from typing import Any, TypeGuard

import jax
import numpy as np

from rvjax import samplers, scores
from rvjax._controls.kernel import Kernel
from rvjax._controls.neural import Neural
from rvjax._controls.penalised import Lasso, Ridge
from rvjax._controls.polynomial import Polynomial, UpToQuadratic
from rvjax._core.provenance import Approximation, notes_of
from rvjax._core.pytree import Array
from rvjax._core.status import Status
from rvjax._filters.guided import Guide, Path
from rvjax._inference.filtering import Filtering
from rvjax._inference.likelihood import Likelihood, Record, as_stored
from rvjax._inference.tuned import TunedPlan
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax._planning.plan import Blocks, Plan
from rvjax._pooling.bank import Bank, Rows
from rvjax._pooling.expansion import Expansion
from rvjax._pooling.forms import Region
from rvjax._pooling.simulations import Simulations
from rvjax._result.estimate import Estimate
from rvjax._storage import archive, formats, objects, serial
from rvjax._storage.checkpoint import read_loops
from rvjax.samplers._chains import Chains, from_records
from rvjax.samplers._stored import PARTS_OF_PLANS
from rvjax.samplers._warm_up import Review

_KINDS = {"estimate": Estimate, "chains": Chains}
# Files hold the names of these classes and of their attributes. `formats` must migrate any that change.
_PARTS_OF_A_PLAN: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        *(TunedPlan, Plan, Blocks, Pilot, Tuning, Filtering, Guide, Path),
        *(Polynomial, UpToQuadratic, Ridge, Lasso, Kernel, Neural),
        *(getattr(module, name) for module in (samplers, scores) for name in module.__all__),
        *PARTS_OF_PLANS,
    )
}
_PARTS_OF_A_LIKELIHOOD: dict[str, type] = {x.__name__: x for x in (Bank, Rows, Expansion, Region, Record, Simulations)}
_SUMMARIES = ("mean", "mcse", "sd", "plain_mean", "plain_mcse", "variance_reduction", "rhat")


def save(path: archive.FilePath, result: Estimate | Chains | TunedPlan | Likelihood) -> None:
    """Writes the result of `estimate`, `reduce_variance`, `sample`, `tune` or `likelihood` to `path`, atomically.

    Args:
        path: The file. One that exists is replaced.
        result: An `Estimate`, `Chains`, a `TunedPlan` or a simulated `Likelihood`.
    """
    arrays: dict[str, np.ndarray] = {}
    if isinstance(result, TunedPlan):
        return archive.write(path, "plan", {"plan": objects.encode(result, _PARTS_OF_A_PLAN, arrays)}, arrays)
    if isinstance(result, Likelihood):
        parts = objects.encode(as_stored(result), _PARTS_OF_A_LIKELIHOOD, arrays)
        return archive.write(path, "likelihood", {"likelihood": parts}, arrays)
    if isinstance(result, Estimate):
        result = dataclasses.replace(result, notes=notes_of(result), carried_notes=None)
    kind = next((kind for kind, cls in _KINDS.items() if isinstance(result, cls)), None)
    if kind is None:
        raise TypeError(
            f"save(path, result) takes an Estimate or Chains, a plan or a likelihood, not a {type(result).__name__}."
        )
    fields = {field.name: serial.encode(getattr(result, field.name), arrays) for field in dataclasses.fields(result)}
    try:
        _check(result)
    except ValueError as error:
        raise ValueError(f"This result could not be loaded again: {error}. Save it as rvjax returned it.") from None
    archive.write(path, kind, {"fields": fields}, arrays)


def load(path: archive.FilePath) -> Any:
    """Reads what `save` wrote, or the `Chains` drawn so far from a checkpoint.

    Arrays come back in NumPy, at the precision they were saved in.

    Args:
        path: The file.
    """
    header, arrays = formats.read(path)
    with archive.reporting_damage(path):
        readers = {"checkpoint": _draws_so_far, "plan": _saved_plan, "likelihood": _saved_likelihood}
        result = readers.get(header["kind"], _saved_result)(header, arrays)
    if result is None:
        raise ValueError(f"{path} is a checkpoint with no draws yet. Run the same call again to resume it.")
    return result


def _draws_so_far(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Chains | None:
    loops = [loop for loop in read_loops(header, arrays) if loop.stage == "sampling"]
    if not loops:
        return None
    kept = {name: np.concatenate([loop.buffers[name][: loop.done] for loop in loops]) for name in loops[0].buffers}
    review = Review(Status.INTERRUPTED * (loops[-1].done < loops[-1].total))
    return from_records(kept, review, tuple(header["parameter_names"]))


def _saved_plan(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> TunedPlan:
    plan = objects.decode(header["plan"], _PARTS_OF_A_PLAN, arrays)
    if arrays or not isinstance(plan, TunedPlan) or not vars(plan).keys() >= TunedPlan.__annotations__.keys():
        raise ValueError("its plan is not whole")
    return plan


def _saved_likelihood(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Likelihood:
    found = Likelihood(*objects.decode(header["likelihood"], _PARTS_OF_A_LIKELIHOOD, arrays))
    if arrays or jax.eval_shape(found, np.zeros(len(found.parameter_names))).shape:
        raise ValueError("its likelihood is not whole")
    return found


def _saved_result(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Estimate | Chains:
    fields = {name: serial.decode(node, arrays) for name, node in header["fields"].items()}
    if arrays:
        raise ValueError("it holds arrays that its header does not use")
    if fields.get("approximation") is not None:
        fields["approximation"] = Approximation(*fields["approximation"])
    result = _KINDS[header["kind"]](**formats.upgrade_result(fields))
    _check(result)
    return result


def _check(result: Estimate | Chains) -> None:
    """Whether the attributes fit each other. A result made under `vmap` has extra axes on them all."""
    for name in ("names", "parameter_names", "notes", "context", "choices"):
        labels = getattr(result, name, ())
        if not isinstance(labels, tuple | list | np.ndarray) or not all(isinstance(label, str) for label in labels):
            raise ValueError(f"{name} is not a sequence of strings")
    if not _is_array(result.status, "iu") or not result.status.size:
        raise ValueError("status is not an integer")
    if type(result.details) is not dict:
        raise ValueError("details is not a dict")
    _size(result, "approximation")
    if isinstance(result, Estimate):
        _check_estimate(result)
    elif not (
        _size(result, "draws")
        and _is_array(result.draws)
        and result.draws.shape[-1:] == (len(result.parameter_names),)
        and (result.scores is None or (_is_array(result.scores) and result.scores.shape == result.draws.shape))
        and _is_array(result.acceptance_rate)
        and result.acceptance_rate.shape == result.draws.shape[:-2]
    ):
        raise ValueError("draws, scores, acceptance_rate and parameter_names do not fit each other")


def _check_estimate(result: Estimate) -> None:
    runs, outputs, parameters = result.status.size, len(result.names), len(result.parameter_names)
    for name in ("has_chains", "is_summary", "is_unconstrained"):
        if not isinstance(getattr(result, name), bool):
            raise ValueError(f"{name} is not a boolean")
    counts = [result.details.get(name) for name in ("num_chains", "num_draws")]
    if not all(_is_array(count, "iu") and count.shape == result.status.shape for count in counts):
        raise ValueError("details lacks the numbers of chains and draws")
    if not outputs or not parameters or any(_size(result, name) != runs * outputs for name in _SUMMARIES):
        raise ValueError("the table does not have a row for each of its names")
    _size(result, "phi")  # its shape depends on the control
    # These may have been thinned together, or set to None, to make a smaller file.
    widths = {"draws": parameters, "scores": parameters, "values": outputs, "controlled": outputs, "weights": 1}
    rows = {divmod(_size(result, name), width) for name, width in widths.items() if getattr(result, name) is not None}
    if len(rows) > 1 or any(left or not whole for whole, left in rows):
        raise ValueError("draws, scores, weights and values do not have one entry for each draw")


def _is_array(value: Any, kinds: str = "biuf") -> TypeGuard[Array]:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind in kinds


def _size(result: Estimate | Chains, name: str) -> int:
    """How many numbers an attribute holds."""
    leaves = jax.tree.leaves(getattr(result, name))
    if not all(map(_is_array, leaves)):
        raise ValueError(f"{name} holds something other than arrays of numbers")
    return sum(leaf.size for leaf in leaves)
