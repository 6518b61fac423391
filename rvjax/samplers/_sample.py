"""Runs a sampler: start, warm-up, then draws in compiled chunks."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core.checks import as_count, check_memory
from rvjax._core.devices import on_accelerator
from rvjax._core.monitor import Monitor
from rvjax._core.pytree import Array
from rvjax._core.status import Status, messages
from rvjax.models._base import Model
from rvjax.samplers._base import Sampler, Tuning
from rvjax.samplers._exchange import Exchange
from rvjax.samplers._proposal import Proposal, refit
from rvjax.samplers._start import as_init

_BUFFER = 64  # draws that one compiled call can return
_WINDOWS = (0.1, 0.15, 0.25, 0.35, 0.15)  # shares of the warm-up; the last only settles the step size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """What `sample` returns.

    Attributes:
        draws: Shaped (chains, draws, parameters).
        scores: Shaped like `draws` when the sampler gives valid scores at no extra cost, else None.
        acceptance_rate: For each chain.
        status: Trouble as bits; see `warnings`.
        parameter_names: The model's.
    """

    draws: Array
    scores: Array | None
    acceptance_rate: Array
    status: Array
    parameter_names: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    @property
    def warnings(self) -> tuple[str, ...]:
        """Trouble met while sampling. Convergence is judged by `reduce_variance`."""
        return messages(int(self.status))


class Plan(NamedTuple):
    """A checked request for draws."""

    sampler: Sampler
    num_chains: int
    num_draws: int
    num_warmup: int
    thin: int
    init: np.ndarray | None
    chunk_size: int


def default_sampler(model: Model) -> Sampler:
    return Exchange()


def plan_sampling(
    model: Model,
    sampler: Sampler | None = None,
    num_chains: int | None = None,
    num_draws: int | None = None,
    num_warmup: int | None = None,
    thin: int | None = None,
    init: Any = None,
    chunk_size: int | None = None,
) -> Plan:
    """Fills in the defaults and refuses bad settings, before anything long runs."""
    sampler = default_sampler(model) if sampler is None else sampler
    if not isinstance(sampler, Sampler):
        raise TypeError(f"sampler must be an object such as rvjax.samplers.Exchange(), not {sampler!r}.")
    sampler._check(model)
    budget, size = model._budget(), len(model.parameter_names)
    usual_chains = budget.num_chains * (4 if on_accelerator() else 1)
    chains = as_count("num_chains", usual_chains if num_chains is None else num_chains)
    draws = as_count("num_draws", budget.num_draws if num_draws is None else num_draws)
    check_memory("The draws", chains * draws * size, "Lower num_draws or num_chains, and raise thin.")
    usual_warmup = max(100 + 25 * size, min(1000 * size // chains, 500 * size))
    return Plan(
        sampler,
        chains,
        draws,
        as_count("num_warmup", usual_warmup if num_warmup is None else num_warmup, 0),
        as_count("thin", budget.thin if thin is None else thin),
        None if init is None else as_init(model, init, chains),
        min(_BUFFER, as_count("chunk_size", 32 if chunk_size is None else chunk_size)),
    )


class _Walk(NamedTuple):
    """Everything that one chunk hands to the next."""

    state: Any
    proposal: Proposal
    kept: dict[str, np.ndarray]  # each shaped (draws, chains, ...)


@functools.partial(jax.jit, static_argnums=0)
def _init(sampler: Sampler, key: jax.Array, model: Model, positions: jax.Array, tuning: Tuning) -> Any:
    return sampler._init(key, model, positions, tuning)


def _record(sampler: Sampler, model: Model, state: Any, proposal: Proposal, rate: Array) -> dict[str, Array]:
    free = jax.vmap(proposal.space(model).forward)(state.position)
    return {"draws": state.position, "free": free, "rate": rate, **sampler._by_products(model, state)}


@functools.partial(jax.jit, static_argnums=0)
def _run_chunk(
    sampler: Sampler, key: jax.Array, model: Model, tuning: Tuning, state: Any, proposal: Proposal, span: jax.Array
) -> _Walk:
    """Warm-up and sampling share this one program. Keys follow the step's number, not the chunk's."""
    first, count, thin, adapt = span

    def step(number: jax.Array, walk: _Walk) -> _Walk:
        state, info = sampler._step(jax.random.fold_in(key, number), model, walk.state, walk.proposal, tuning)
        gain = adapt.astype(info.acceptance_rate.dtype) * 2 / jnp.sqrt(number.astype(info.acceptance_rate.dtype) + 4)
        size = walk.proposal.step_size * jnp.exp(gain * (info.acceptance_rate.mean() - sampler._target_acceptance))
        proposal = walk.proposal._replace(step_size=jnp.minimum(size, jnp.where(walk.proposal.walk_share < 1, 1, 1e6)))
        record = _record(sampler, model, state, proposal, info.acceptance_rate)
        kept = jax.tree.map(lambda rows, row: rows.at[number // thin - first].set(row), walk.kept, record)
        return _Walk(state, proposal, kept)

    example = _record(sampler, model, state, proposal, state.position[:, 0])
    empty = jax.tree.map(lambda row: jnp.zeros((_BUFFER, *row.shape), row.dtype), example)
    return jax.lax.fori_loop(first * thin, (first + count) * thin, step, _Walk(state, proposal, empty))


class Run:
    """Chains that have warmed up, and can be drawn from any number of times."""

    def __init__(self, key: jax.Array, model: Model, plan: Plan, monitor: Monitor) -> None:
        self.model, self.plan, self.monitor = jax.device_put(model), plan, monitor
        self.keys, self.stage = key, 0
        init = plan.init
        start = plan.sampler._start(self._next_key(), model, None if init is None else np.atleast_2d(init)[0])
        positions = start.scatter(self._next_key(), self.model, plan.num_chains)
        if init is not None:
            positions = np.broadcast_to(init, positions.shape)
        self.proposal = Proposal.random_walk(start.mean, start.scale, min(1.0, 1.5 / len(start.mean) ** 0.5))
        self._tune(positions, positions, model)

        lengths = np.diff(np.round(np.cumsum((0, *_WINDOWS)) * plan.num_warmup)).astype(int)
        for window, length in enumerate(lengths):
            if not length:
                continue
            kept = self._walk(f"warm-up {window + 1}/{len(lengths)}", int(length), thin=1, adapt=True)
            late = {name: rows[len(rows) // 3 :] for name, rows in kept.items()}
            if window < len(lengths) - 1:
                free = late["free"].reshape(-1, len(start.mean))
                self.proposal = refit(self.proposal, free, late["rate"].sum(), 1.0 if window < 2 else 0.1)
            if window == len(lengths) - 2:
                self._tune(late["draws"].reshape(-1, len(start.mean)), kept["draws"][-1], model)

    def _next_key(self) -> jax.Array:
        self.stage += 1
        return jax.random.fold_in(self.keys, self.stage)

    def _tune(self, likely: np.ndarray, positions: np.ndarray, model: Model) -> None:
        self.sampler, tuning = self.plan.sampler._tune(self._next_key(), model, likely)
        self.tuning = Tuning(*map(np.int32, tuning))
        self.state = _init(self.sampler, self._next_key(), self.model, positions, self.tuning)

    def _walk(self, stage: str, length: int, thin: int, adapt: bool) -> dict[str, np.ndarray]:
        key = self._next_key()

        def body(walk: _Walk, first: int, count: int) -> _Walk:
            span = np.array([first, count, thin, adapt], np.int32)
            moved = _run_chunk(self.sampler, key, self.model, self.tuning, walk.state, walk.proposal, span)
            for name, rows in jax.device_get(moved.kept).items():
                walk.kept[name][first : first + count] = rows[:count]
            return moved._replace(kept=walk.kept)

        example = jax.eval_shape(
            functools.partial(_record, self.sampler), self.model, self.state, self.proposal,
            jax.ShapeDtypeStruct(self.state.position.shape[:1], self.state.position.dtype),
        )
        empty = {name: np.zeros((length, *row.shape), row.dtype) for name, row in example.items()}
        walk = self.monitor.loop(stage, body, _Walk(self.state, self.proposal, empty), length, self.plan.chunk_size)
        self.state, self.proposal = walk.state, jax.device_get(walk.proposal)
        return walk.kept

    def draw(self, num_draws: int) -> Chains:
        """The next draws of every chain."""
        return self._chains(self._walk("sampling", num_draws, self.plan.thin, adapt=False))

    def _chains(self, kept: dict[str, np.ndarray]) -> Chains:
        draws, scores = (kept[name].swapaxes(0, 1) if name in kept else None for name in ("draws", "scores"))
        status = int(self.tuning.status)
        if "collapsed" in kept and kept["collapsed"].mean() > 0.2:
            status |= Status.COLLAPSED_PARTICLES
        fields = jax.device_put((draws, scores, kept["rate"].mean(0), np.int32(status)))
        return Chains(*fields, parameter_names=self.model.parameter_names)
