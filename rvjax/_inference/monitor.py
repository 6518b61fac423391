"""The host loop over compiled chunks, which gives progress, interruption and checkpoints."""

import contextlib
import math
import numbers
import signal
import threading
from collections.abc import Callable, Iterator
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import jax
import numpy as np

from rvjax._inference import progress
from rvjax._storage.checkpoint import Checkpoint, Loop
from rvjax._storage.formats import fit_carry

Buffers = dict[str, np.ndarray]
USEFUL_DRAWS = 4  # of each chain: the fewest worth returning after an interrupt
_SECONDS_PER_CALL, _MIN_CALLS = 0.5, 4  # limits on joining chunks, so that Ctrl-C stays prompt
_GRACE = 0.2  # of `max_seconds`: the time beyond it, in which the draws so far are scored


class Deadline(NamedTuple):
    time: float = math.inf  # on the monotonic clock
    grace: float = 0.0

    @classmethod
    def after(cls, max_seconds: float | None) -> "Deadline":
        if max_seconds is None:
            return cls()
        if isinstance(max_seconds, bool) or not isinstance(max_seconds, numbers.Real) or not max_seconds > 0:
            raise ValueError(f"max_seconds must be a positive number, not {max_seconds!r}.")
        return cls(monotonic() + max_seconds, _GRACE * max_seconds)

    def seconds_left(self) -> float:
        return self.time - monotonic()


class Monitor:
    def __init__(self, checkpoint: Checkpoint | None = None, deadline: Deadline | None = None) -> None:
        self.checkpoint = checkpoint
        self._deadline = deadline or Deadline()
        self._is_late = self._has_worked = self.cut_warm_up = False
        self.was_interrupted = self._asked_to_stop = False
        self.seconds_per_item: dict[str, float] = {}  # in each stage's fastest chunk
        self._loops = 0

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C then ends the current loop after its chunk. A second one before that stops at once."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def note(*_: Any) -> None:
            if self._asked_to_stop:
                raise KeyboardInterrupt
            self._asked_to_stop = True

        signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def upcoming(self) -> Loop | None:
        """The saved loop that comes next. A resumed run follows it, since rules may have changed since it began."""
        saved = self.checkpoint.loops[self._loops :] if self.checkpoint and not self.was_interrupted else []
        return saved[0] if saved else None

    def has_stopped(self) -> bool:
        """Whether no more work should begin. After the deadline nothing more is saved, as after an interrupt."""
        # Every call does some work, so that calls which resume each other come to an end.
        if self._has_worked and not self._is_late and self._deadline.seconds_left() < 0:
            if self.checkpoint and not self.was_interrupted:
                self.checkpoint.write()
            self._is_late = self.was_interrupted = True
            self._deadline = Deadline(self._deadline.time + self._deadline.grace)
        return self.was_interrupted

    def traits(self) -> tuple[str, ...]:
        """Words for `rvjax._core.advice`."""
        return ("max_seconds",) * self._is_late

    def loop(
        self,
        stage: str,
        body: Callable[[Any, Buffers, int, int], Any],
        carry: Any,
        total: int,
        chunk: int,
        useful: int | None = None,
        max_joined: int = 1,
        kind: str | None = None,
        weight: int = 1,
        is_warm_up: bool = False,
    ) -> tuple[Any, Buffers, int]:
        """Calls `carry = body(carry, buffers, first, count)` over `total` items, `chunk` at a time.

        It returns the carry, the buffers and the number of items done. An interrupt ends it early once `useful` are.
        With no such number the interrupt is raised. The deadline ends it likewise, or at once if it `is_warm_up`.
        Chunks that prove quick are joined, up to `max_joined` in one call. For the progress bar, an item is
        `weight` units of one `kind` of work; a loop that may end early has none.
        """
        index, self._loops = self._loops, self._loops + 1
        # After an interrupt the run leaves the course that a resumed one will take.
        checkpoint = None if self.was_interrupted else self.checkpoint
        done, buffers = 0, {}
        if checkpoint and (saved := checkpoint.resume(index, stage, total)):
            leaves, structure = jax.tree.flatten(carry)
            carry = jax.tree.unflatten(structure, fit_carry(saved.carry, leaves))
            done, buffers = saved.done, saved.buffers
        bar, joined = progress.current(), 1
        bar.begin(stage, kind, total * weight)
        bar.advance(kind, done * weight)
        while done < total:
            count, began = min(joined * chunk, total - done), perf_counter()
            carry = body(carry, buffers, done, count)
            pace = (perf_counter() - began) / count
            self.seconds_per_item[stage] = min(pace, self.seconds_per_item.get(stage, pace))
            joined = max(1, int(min(_SECONDS_PER_CALL / (pace * chunk), total / chunk / _MIN_CALLS, max_joined)))
            done, self._has_worked = done + count, True
            bar.advance(kind, count * weight, count * pace)
            stop = self._asked_to_stop and done >= (useful or 0)
            if checkpoint:
                finished = done == total and useful is not None
                checkpoint.update(index, Loop(stage, done, total, jax.tree.leaves(carry), buffers), stop or finished)
            if stop and useful is None:
                raise KeyboardInterrupt
            if stop:
                self.was_interrupted, self._asked_to_stop = True, False
                break
            is_due = self._deadline.seconds_left() < 0 or (self._is_late and (is_warm_up or kind == progress.STEPS))
            if is_due and done < total and (is_warm_up or (useful is not None and done >= useful)):
                self.cut_warm_up |= self.has_stopped() and is_warm_up
                break
        return carry, buffers, done
