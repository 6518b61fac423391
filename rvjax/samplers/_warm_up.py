"""A sampler's warm-up, which may look at values and ends in a `Course`, and its pure counterpart for other data."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from rvjax._core import random
from rvjax._core.provenance import Approximation
from rvjax._core.pytree import Array, Number, Pytree
from rvjax._core.reports import ModeReport, SamplerReport, ScoreReport
from rvjax._pilot.tuning import Pilot, Tuning
from rvjax.models._base import AnyModel
from rvjax.samplers._transition import Rows, Transition

Records = dict[str, np.ndarray]  # "draws", "rate" and all that a `Transition` keeps, each (draws, chains, ...)
Carry = TypeVar("Carry")


class Unsuitable(ValueError):
    """The sampler cannot go on with this model. The plan's fallback may."""


class Sampling(NamedTuple):
    """The planner's sizes and rules for a run of chains."""

    num_chains: int
    num_groups: int  # of chains that advance together. It never depends on the cores or devices, so nor do the draws
    num_draws: int  # in the first batch
    num_warmup: int
    thin: int
    init: np.ndarray | None
    chunk_size: int
    pilot: Pilot
    score_noise: float  # for steps that follow a simulated score: the share of a variance that its noise may be
    step_factor: float  # on their usual size
    chooses_thin: bool = False  # whether `thin` gives way to what warm-up shows of the autocorrelation
    is_brief: bool = False  # whether the run will take less time than compiling it well would
    explores: bool = False  # whether warm-up may go on, along a ridge or to other modes
    search_steps: int = 0  # of each climb towards another mode. 0 where there can be none
    is_cheap: bool = False  # whether steps cost so little that a search can be thorough
    may_thin: bool = False  # whether `thin` is the planner's

    def first_init(self) -> np.ndarray | None:
        return None if self.init is None else np.atleast_2d(self.init)[0]

    def in_groups(self, state: Any) -> Any:
        """A state of all chains, as a `Course` holds it."""
        return jax.tree.map(lambda leaf: np.stack(np.split(np.asarray(leaf), self.num_groups)), state)


class Course(NamedTuple):
    """All that the pure run needs beside the model: a static transition, and tuned arrays."""

    transition: Transition
    state: Any  # on the host, with an axis of groups before each array's own
    proposal: Any = ()
    tuning: Tuning = Tuning()


class Review(NamedTuple):
    """Of a batch of draws."""

    status: Array | int = 0
    report: SamplerReport = SamplerReport()
    score_report: ScoreReport = ScoreReport()  # of any scores that came with them
    approximation: Approximation | None = None
    modes: ModeReport = ModeReport()


class Stage(NamedTuple):
    """Where a `Readaptation` stands between two windows. All its chains are in one group."""

    state: Any
    proposal: Any
    tuning: Tuning  # its `length`, `smooth` and `status` are read
    is_ready: Number = False  # whether the next steps are to be kept
    findings: Any = ()  # any other arrays that it carries on


class Readaptation(Pytree):
    """A warm-up as a pure function, which fits a tuned course to other data. The driver runs its windows in one loop.

    This one keeps the tuned proposal, and burns in from the tuned chains' last draws. A sampler can do better.
    """

    static: ClassVar[tuple[str, ...]] = ("transition",)

    def __init__(self, course: Course, draws: Array) -> None:
        self.transition = course.transition
        self.proposal = course.proposal
        self.tuning = course.tuning.for_program()
        self.positions = np.asarray(draws)[:, -1]

    def window_length(self, plan: Sampling) -> int:
        """In steps, during which the proposal follows `Transition.adapt`."""
        return max(plan.num_warmup, 2)

    def check(self, plan: Sampling) -> None:
        """Refuses sizes that it cannot work with."""

    def begin(self, key: Array, model: Any, plan: Sampling) -> Stage:
        """Before the first window."""
        state = self.transition.enter(key, model, jnp.asarray(self.positions), self.proposal, self.tuning)
        return Stage(state, self.proposal, self.tuning)

    def revise(self, key: Array, model: Any, plan: Sampling, stage: Stage, window: Rows) -> Stage:
        """After each window, whose records are shaped (steps, chains, ...). Types and shapes must stay."""
        return stage._replace(is_ready=True)

    def review(self, model: Any, plan: Sampling, stage: Stage, records: Rows) -> Review:
        """As `WarmUp.review`."""
        return Review(jnp.asarray(stage.tuning.status), stage.tuning.report or SamplerReport())


class Host(abc.ABC, Generic[AnyModel]):
    """What the driver offers a warm-up. It adds devices, progress, interrupts and checkpoints.

    A resumed run replays its warm-up, in which finished stages return at once. So a warm-up must be a fixed function of
    what it is given here.
    """

    model: AnyModel
    plan: Sampling
    key: Array  # the run's own, for streams beyond those of `next_key`

    def has_stopped(self) -> bool:
        """Whether time is up. Stages then end at once, and no further work should begin."""
        return False

    @abc.abstractmethod
    def next_key(self) -> Array:
        """A new one at each call."""

    @abc.abstractmethod
    def window(self, stage: str, course: Course, length: int, adapt: bool = False) -> tuple[Course, Records]:
        """A stage of so many steps. With `adapt`, the proposal follows `Transition.adapt`."""

    @abc.abstractmethod
    def advance(self, keys: Array, course: Course, length: int) -> tuple[Course, Records]:
        """A few steps inside `repeat`, with a key for each group."""

    @abc.abstractmethod
    def repeat(self, stage: str, iterate: Callable[[Carry, int], Carry], carry: Carry, count: int) -> Carry:
        """A stage of `carry = iterate(carry, number)`, for a pytree of arrays."""


class WarmUp(abc.ABC, Generic[AnyModel]):
    """Tunes one run, and remembers what it found until the run's draws are reviewed."""

    is_settled = True  # if not, the run starts again with the plan's fallback, where there is one
    is_slow = False  # whether its chains proved slower than the plan's thinning assumes

    def __init__(self, host: Host[AnyModel]) -> None:
        self.host = host

    @abc.abstractmethod
    def run(self) -> Course:
        """With the plan's chains and groups, ready to draw."""

    def begin_stage(self, course: Course, num_draws: int) -> tuple[Array, Course]:
        """A key for each group, and the course for a stage that brings each chain to so many draws; 0 in warm-up."""
        key, groups = self.host.next_key(), self.host.plan.num_groups
        return key[None] if groups == 1 else random.split(key, groups), course

    def inspect(self, records: Records) -> None:
        """Sees every chunk before a checkpoint does, and raises `Unsuitable` if the run cannot go on."""

    def review(self, course: Course, records: Records) -> Review:
        """What is wrong with a batch of draws, and the figures behind that."""
        return Review(int(course.tuning.status), course.tuning.report or SamplerReport())

    def for_other_data(self, course: Course, draws: Array) -> "Readaptation":
        """For `tune`: how a pure run adapts this course, which gave these draws (chains, draws, parameters)."""
        return Readaptation(course, draws)

    def skip(self, keys: Array, covariance: Any) -> Course | None:
        """For `Sampler.kernel`: a stateless course that needs no warm-up, if there is one. There are three keys."""
        return None
