"""The loop behind every simulated likelihood: simulate, sample, check, and simulate again where the draws lie."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from rvjax._core import random
from rvjax._core.compilation import QuickJit
from rvjax._core.devices import each_on_cores
from rvjax._core.pytree import Array, float_dtype, full_precision
from rvjax._core.shifts import variance_from_shifts
from rvjax._core.status import MAX_OUTSIDE_SHARE
from rvjax._pooling import chains, target
from rvjax._pooling.chains import WINDOW, Metric, Window
from rvjax._pooling.forms import NUM_BATCHES, NUM_SHIFTS, Exact, Form, concave, spread_root
from rvjax._pooling.simulations import BURN_IN, Block
from rvjax._pooling.survey import Survey, check_poolable, has_closed_form
from rvjax._pooling.target import Reading, Target
from rvjax.models._base import Model
from rvjax.models._composite.base import Composite, Joint, Point, Quadratic
from rvjax.models._gibbs import GibbsModel
from rvjax.samplers._start import rough_posterior

MAX_ROUNDS = 14
MOST_REPLICAS, _MOST_IN_ALL = 2**13, 2**18  # for one part, and for them all. They bound the memory
_FIRST_POINTS = 128  # around each part's rough posterior
_FIRST_WINDOWS, _LATER_WINDOWS, _TRIAL_WINDOWS = 6, 1, 2  # of warm-up, and of the draws that judge a round
_FAST_RATE, _SLOW_RATE = 0.15, 0.04  # at which the step size adapts
_ACCEPTANCE_AIMS = (0.85, 0.95, 0.99)  # each after divergences at the one before
_PILOTS, _LONGEST_BURN_IN = 3, 48  # parts; strides, for a part that had no pilot of its own
_MANY, _NEARLY_COVERED = 16, 3 * MAX_OUTSIDE_SHARE  # parts; of a part's draws
_BLOCKS_AT_ONCE = 16  # between checks for an interrupt
_ROWS_AT_ONCE = 256
_NO_DENSITY = (
    "The log-density or its gradient is NaN or infinite where the chains start, which is near the middle of each "
    "parameter's support. Check the priors' arguments, any log, root or division, and that theta stays where its model "
    "is defined."
)


class Host(Protocol):
    """It runs the long loops, with progress, interrupts and checkpoints."""

    def loop(
        self, stage: str, body: Callable[..., Any], carry: Any, total: int, chunk: int, useful: int | None = None
    ) -> tuple[Any, dict[str, np.ndarray], int]: ...

    def has_stopped(self) -> bool: ...


class Sample(NamedTuple):
    """Draws, and what the model and its likelihoods are at each. Arrays start with (chains, draws)."""

    window: Window
    points: Point
    log_likelihood: np.ndarray  # of the parts together
    shifts: np.ndarray  # likewise
    is_outside: np.ndarray  # for each part, of its region
    errors: np.ndarray  # (parts,): the largest that its simulations give the means of its own theta, in sds

    def joined(self, later: "Sample") -> "Sample":
        errors = np.average([self.errors, later.errors], 0, [len(self.shifts[0]), len(later.shifts[0])])
        arrays = jax.tree.map(lambda *pair: np.concatenate(pair, 1), self[:-1], later[:-1])
        return Sample._make((*arrays, errors))

    def outside_shares(self) -> np.ndarray:
        return self.is_outside.mean((0, 1))


def errors_in_sds(thetas: np.ndarray, shifts: Array) -> np.ndarray:
    """That the shifts give the mean of each parameter, for arrays with a row for each draw."""
    return np.sqrt(variance_from_shifts(thetas, shifts)) / np.maximum(thetas.std(0), 1e-30)


@QuickJit
@full_precision
def _at_each(joint: Joint, rows: jax.Array) -> Point:
    return jax.vmap(joint.at)(rows)


@functools.partial(QuickJit, is_trivial=lambda *_: True)
@full_precision
def _move(joint: Joint, earlier: Joint, rows: jax.Array) -> jax.Array:
    return jax.vmap(functools.partial(joint.moved_from, earlier))(rows)


def _first_points(key: Array, part: Model) -> np.ndarray:
    rough = rough_posterior(random.fold_in(key, 0), part, None)
    return rough.scatter(random.fold_in(key, 1), part, _FIRST_POINTS).astype(float)


class Pool:
    """A composite model's likelihoods, and the chains that run on them. `thetas` has each part's latest draws."""

    def __init__(
        self,
        key: Array,
        model: Composite,
        host: Host,
        devices: tuple[Any, ...],
        num_chains: int,
    ) -> None:
        self._key, self._uses = key, 0
        self._host = host
        self._devices = devices
        parts = model.parts()
        for name, part in parts.items():
            check_poolable(part, name)
        ends = np.cumsum([0, *(len(part.parameter_names) for part in parts.values())])
        self.places = [np.arange(start, end, dtype=np.int32) for start, end in zip(ends, ends[1:], strict=False)]
        tasks = list(zip(random.split(self._next_key(), len(parts)), parts.values(), strict=True))
        self.thetas = each_on_cores(lambda task: _first_points(*task), tasks)

        most = min(MOST_REPLICAS, _MOST_IN_ALL // max(len(parts), 1))
        self.surveys: dict[int, Survey] = {}
        self._exact: dict[int, Form] = {}
        for number, (name, part) in enumerate(parts.items()):
            if has_closed_form(part):
                self._exact[number] = Exact(part)
            else:
                assert isinstance(part, GibbsModel)
                self.surveys[number] = Survey(part, name, most)
                self.surveys[number].place(self._next_key(), self.thetas[number])

        self._joint, start = model.begin(self.thetas)
        noise = np.random.default_rng(np.asarray(self._next_key())).uniform(-0.5, 0.5, (num_chains, len(start)))
        self._positions, self._metric = (start + noise).astype(float_dtype()), Metric.first(len(start))
        self._caution = 0  # the place in `_ACCEPTANCE_AIMS`
        self.num_rounds = 0
        self.is_rough = False  # whether time ran out before its simulations lay at the posterior

    def _next_key(self) -> Array:
        self._uses += 1
        return random.fold_in(self._key, self._uses)

    def _forms(self) -> list[Form]:
        return [self._exact.get(number) or self.surveys[number].form for number in range(len(self.places))]

    def settle(self, error: float) -> None:
        """Goes on until the likelihoods cover the posterior, and give its means at most this error, in sds."""
        is_last = False
        while True:
            self.num_rounds += 1
            orders = simulate(self._next_key(), list(self.surveys.values()), self._host)
            each_on_cores(lambda order: order[0].absorb(order[1]), orders)
            self._aim()
            if is_last:
                return
            self.warm_up(_FIRST_WINDOWS if self.num_rounds == 1 else _LATER_WINDOWS + (self.num_rounds == 2))
            sample = self.draw(_TRIAL_WINDOWS * WINDOW, "checking")
            self._metric = chains.refit(self._metric, sample.window)
            # The second round's coordinates are the first to be shaped by the posterior.
            if not self.orders_more(sample, error) and self.num_rounds > 1:
                return
            if self._host.has_stopped():
                self.is_rough = self.num_rounds == 1 or any(x.simulations is None for x in self.surveys.values())
                return
            self._set_burn_in()
            # Among many parts some always fail a short trial by chance, so small additions get no trial of their own.
            are_placed = all(survey.simulations is not None for survey in self.surveys.values())
            is_last = are_placed and len(self.surveys) >= _MANY and sample.outside_shares().max() < _NEARLY_COVERED

    def _set_burn_in(self) -> None:
        """The slowest few parts get a pilot run, and all burn in for as many of their own strides as those need."""
        if self.num_rounds == 1:
            ranked = sorted(self.surveys, key=lambda k: (-self.surveys[k].stride, -self.surveys[k].memory))[:_PILOTS]
            keys = dict(zip(ranked, random.split(self._next_key(), _PILOTS), strict=False))
            each_on_cores(lambda k: self.surveys[k].run_pilot(keys[k], self.thetas[k]), ranked)
        most = max((survey.pilot_sweeps / survey.stride for survey in self.surveys.values()), default=0)
        for survey in self.surveys.values():
            survey.burn_in_strides = float(np.clip(most, BURN_IN, _LONGEST_BURN_IN))

    def orders_more(self, sample: Sample, error: float) -> bool:
        """Whether any part needs more simulations, which are then ordered."""
        thetas = sample.points.thetas.astype(float)
        self.thetas = [np.concatenate(thetas[..., places]) for places in self.places]
        if self.num_rounds >= MAX_ROUNDS or not self.surveys:
            return False
        # Where parts share their parameters, all their errors add.
        shared = np.median(errors_in_sds(np.concatenate(thetas), np.concatenate(sample.shifts)[:, :NUM_BATCHES]))
        # Each is then best simulated in proportion to its own.
        shares = sample.errors * sample.errors.sum() / max((sample.errors**2).sum(), 1e-30)
        for number, survey in self.surveys.items():
            excess = max(sample.errors[number], shared * shares[number] ** 0.5) / error
            survey.revise(self._next_key(), self.thetas[number], sample.is_outside[..., number].ravel(), excess)
        return any(survey.order for survey in self.surveys.values())

    def covers(self, sample: Sample) -> bool:
        return bool((sample.outside_shares() <= MAX_OUTSIDE_SHARE).all())

    def audit(self) -> None:
        """Gives each survey its findings."""
        for number, survey in self.surveys.items():
            survey.place_audit(self.thetas[number])
        for survey, blocks in simulate(self._next_key(), list(self.surveys.values()), self._host):
            survey.audit(self._next_key(), blocks)

    def _read(self, thetas: list[np.ndarray], digest: Callable[[Reading, np.ndarray], Any]) -> list[Any]:
        """What `digest` keeps of each part's form at its thetas."""
        forms, sizes = self._forms(), target.common_sizes(self._forms())

        def read(number: int) -> Any:
            form = forms[number].padded(sizes[type(forms[number])])
            return digest(target.read(form, thetas[number]), thetas[number])

        return each_on_cores(read, range(len(forms)))

    def _aim(self) -> None:
        """Puts the present forms in the chains' target."""
        few = [thetas[:: max(1, len(thetas) // _FIRST_POINTS)] for thetas in self.thetas]
        earlier, self._joint = self._joint, self._joint.adapted(self._read(few, _fit_quadratic))
        if self.num_rounds > 1 and earlier is not self._joint:
            self._positions = np.asarray(_move(self._joint, earlier, self._positions))
        self._target = Target(self._joint, target.stack(self._forms(), self.places))

    def _walk(self, key: Array, positions: Array, metric: Metric, rate: float) -> tuple[Window, Metric]:
        return chains.walk(self._devices, key, self._target, metric, positions, rate, _ACCEPTANCE_AIMS[self._caution])

    def warm_up(self, windows: int) -> None:
        """The last window tunes only the step size."""
        key = self._next_key()

        def adapt(carry: tuple[Array, Metric], _: Any, number: int, __: int) -> tuple[Array, Metric]:
            is_last = number == windows - 1
            window, metric = self._walk(random.fold_in(key, number), *carry, _SLOW_RATE if is_last else _FAST_RATE)
            return chains.last_positions(window), metric if is_last else chains.refit(metric, window)

        self._positions, self._metric = self._host.loop("adapting", adapt, (self._positions, self._metric), windows, 1)[
            0
        ]

    def takes_more_care(self) -> bool:
        """Whether smaller steps are left to try, after divergences."""
        if self._caution + 1 == len(_ACCEPTANCE_AIMS):
            return False
        self._caution += 1
        self._metric = self._metric._replace(step=np.asarray(self._metric.step / 2, float_dtype()))
        return True

    def draw(self, count: int, stage: str, is_useful: bool = False) -> Sample:
        """So many of each chain. If they are useful alone, an interrupt gives those that are done."""
        key = self._next_key()

        def advance(positions: Array, buffers: dict[str, np.ndarray], number: int, _: int) -> Array:
            window = self._walk(random.fold_in(key, number), positions, self._metric, 0)[0]
            for name, rows in window._asdict().items():
                buffers.setdefault(name, np.zeros((total, *rows.shape), rows.dtype))[number] = rows
            return window.draws[:, -1]

        total = -(-count // WINDOW)
        self._positions, buffers, done = self._host.loop(stage, advance, self._positions, total, 1, is_useful or None)
        return self._inspect(Window(**{name: np.concatenate(x[:done], 1)[:, :count] for name, x in buffers.items()}))

    def _inspect(self, window: Window) -> Sample:
        grid, rows = window.acceptance.shape, np.concatenate(window.draws)
        batches = np.resize(np.arange(len(rows)), (-(-len(rows) // _ROWS_AT_ONCE), _ROWS_AT_ONCE))
        found = jax.device_get([_at_each(self._joint, rows[batch]) for batch in batches])
        points = jax.tree.map(lambda *parts: np.concatenate(parts)[: len(rows)], *found)
        if not np.isfinite(points.log_density).all() or not np.isfinite(window.scores).all():
            raise ValueError(_NO_DENSITY)

        def digest(reading: Reading, thetas: np.ndarray) -> tuple[Any, ...]:
            shifts, is_outside = reading.inspection
            shifts = shifts - shifts.mean(0)
            return reading.values, shifts, is_outside, errors_in_sds(thetas, shifts[:, :NUM_BATCHES]).max()

        read = self._read([points.thetas[:, places].astype(float) for places in self.places], digest)
        if not all(np.isfinite(part[0]).all() for part in read):
            raise ValueError(_NO_DENSITY)
        values = sum((part[0] - part[0].mean() for part in read), np.zeros(len(rows), float_dtype()))
        shifts = sum((part[1] for part in read), np.zeros((len(rows), NUM_SHIFTS), float_dtype()))
        is_outside = np.array([part[2] for part in read], bool).reshape(len(read), len(rows)).T
        by_chain = jax.tree.map(lambda leaf: leaf.reshape(*grid, *leaf.shape[1:]), (points, values, shifts, is_outside))
        return Sample._make((window, *by_chain, np.array([part[3] for part in read])))


def simulate(key: Array, surveys: list[Survey], host: Host) -> list[tuple[Survey, list[Block]]]:
    """All that they have ordered."""
    tasks = [(survey, number) for survey in surveys for number in range(survey.count_blocks())]
    if not tasks:
        return []
    keys = random.split(key, len(tasks))

    def run(carry: Any, buffers: dict[str, np.ndarray], first: int, count: int) -> Any:
        numbers = range(first, first + count)
        blocks = each_on_cores(lambda k: jax.device_get(tasks[k][0].simulate(keys[k], tasks[k][1])), numbers)
        for number, block in zip(numbers, blocks, strict=True):
            buffers |= {f"{name}{number}": array for name, array in block._asdict().items()}
        return carry

    buffers = host.loop("simulating", run, (), len(tasks), _BLOCKS_AT_ONCE)[1]
    found: dict[Survey, list[Block]] = {}
    for number, (survey, _) in enumerate(tasks):
        found.setdefault(survey, []).append(Block(*(buffers[f"{name}{number}"] for name in Block._fields)))
    return list(found.items())


def _fit_quadratic(reading: Reading, thetas: np.ndarray) -> Quadratic:
    """By regressing the gradient on theta, which averages the Hessian. Points beyond a cliff would swamp it."""
    drop = np.median(reading.values) - reading.values
    size = thetas.shape[1]
    is_kept = np.isfinite(reading.gradients).all(1) & (
        drop < np.maximum(np.quantile(drop, 0.75), 0) + 2 * size**0.5 + 2
    )
    if is_kept.sum() < 2 * size + 2:
        return Quadratic(np.zeros(size), np.zeros((size, size)))
    thetas, gradients = thetas[is_kept], reading.gradients[is_kept]
    centre, root = thetas.mean(0), spread_root(thetas)
    whitening = np.linalg.inv(root)
    slopes = root.T @ (gradients - gradients.mean(0)).T @ (thetas - centre) @ whitening.T / len(thetas)
    curvature = whitening.T @ concave(-slopes) @ whitening
    return Quadratic(gradients.mean(0) + curvature @ centre, curvature)
