"""One progress bar for a whole call, with the time left.

Work is of two kinds, the sampler's steps and the scores' blocks. Each kind's pace is measured as it runs.
"""

import collections
import contextlib
import contextvars
import functools
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from rvjax._core.doors import is_transforming

STEPS, BLOCKS = "steps", "blocks"
_QUIET_SECONDS, _TICK_SECONDS = 2, 0.5
_LOG_SECONDS = 20
_LOGGER = logging.getLogger("rvjax")
_BAR = "{desc:<14}{percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_CLOCK = "{desc:<14}{elapsed}"  # until there is a forecast, since a bar that stays at 0% looks stuck

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class Progress:
    """The work that a call still expects, and how fast it has gone."""

    def __init__(self) -> None:
        self.stage = "preparing"
        self._left: dict[str, float] = collections.defaultdict(float)
        self._paces: dict[str, float] = {}
        self._steps_per_block = 0.0

    def expect(self, steps: float, blocks: float = 0, blocks_in_steps: float = 0) -> None:
        """`blocks_in_steps` is a guess at what all the blocks will cost, which serves until one has been timed."""
        self._left = collections.defaultdict(float, {STEPS: steps, BLOCKS: blocks})
        self._steps_per_block = blocks_in_steps / max(blocks, 1)

    def begin(self, stage: str, kind: str | None, amount: float) -> None:
        self.stage = stage
        if kind:
            self._left = self._left | {kind: max(self._left[kind], amount)}  # a run may go on for longer than planned

    def advance(self, kind: str | None, amount: float, seconds: float | None = None) -> None:
        """Work from a checkpoint takes no seconds."""
        if kind and amount:
            self._left = self._left | {kind: max(self._left[kind] - amount, 0)}
            if seconds is not None:
                # A first chunk may hold compilation, so a faster one replaces it at once. Slower ones count slowly.
                new = seconds / amount
                old = self._paces.get(kind, new)
                self._paces = self._paces | {kind: min(new, 0.8 * old + 0.2 * new)}

    def seconds_left(self) -> float | None:
        paces = self._paces
        if STEPS in paces:
            paces = {BLOCKS: paces[STEPS] * self._steps_per_block} | paces
        left = {kind: amount for kind, amount in self._left.items() if amount}
        return sum(amount * paces[kind] for kind, amount in left.items()) if left and set(left) <= set(paces) else None


_CURRENT: contextvars.ContextVar[Progress | None] = contextvars.ContextVar("progress", default=None)


def current() -> Progress:
    """That of the call under way. Outside one, nothing reads it."""
    return _CURRENT.get() or Progress()


@contextlib.contextmanager
def muted() -> Iterator[None]:
    """For the fits inside a call that reports on them as a whole."""
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def _has_audience() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


def _draw(progress: Progress, bar: Any, has_ended: threading.Event) -> None:
    """From a thread of its own, so that the clock runs while a program compiles."""
    began = time.perf_counter()
    while not has_ended.wait(_TICK_SECONDS):
        spent, left = time.perf_counter() - began, progress.seconds_left()
        if left is not None:
            bar.bar_format = _BAR
        bar.set_description_str(progress.stage, refresh=False)
        bar.set_postfix_str("" if left is None else f"about {bar.format_interval(left + 1)} left", refresh=False)
        bar.update(0 if left is None else min(spent / (spent + left), 0.99) - bar.n)


def _log(progress: Progress, name: str, has_ended: threading.Event) -> None:
    began = time.perf_counter()
    while not has_ended.wait(_LOG_SECONDS):
        left = progress.seconds_left()
        ending = "" if left is None else f", with about {left:.0f} s left"
        _LOGGER.info("%s: %s after %.0f s%s", name, progress.stage, time.perf_counter() - began, ending)


@contextlib.contextmanager
def _watched(watch: Callable[..., None], progress: Progress, by: Any) -> Iterator[None]:
    has_ended, token = threading.Event(), _CURRENT.set(progress)
    watcher = threading.Thread(target=watch, args=(progress, by, has_ended))
    watcher.start()
    try:
        yield
    finally:
        has_ended.set()
        watcher.join()
        _CURRENT.reset(token)


def with_bar(entry: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """For an entry point with a keyword `progress`. If that is None, a person soon sees a bar, and a log gets lines."""

    @functools.wraps(entry)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Returned:
        wanted, progress = options.get("progress"), Progress()
        # Under a transform the call only traces, so a bar would say "done" before any work.
        if is_transforming() or not (wanted or wanted is None):
            return entry(*arguments, **options)
        if not (wanted or _has_audience()):
            with _watched(_log, progress, entry.__name__):
                return entry(*arguments, **options)
        from tqdm import tqdm

        delay = 0 if wanted else _QUIET_SECONDS
        with tqdm(desc=progress.stage, total=1, bar_format=_CLOCK, miniters=0, delay=delay) as bar:
            with _watched(_draw, progress, bar):
                result = entry(*arguments, **options)
            bar.n, bar.desc, bar.postfix, bar.bar_format = 1, "done", None, _BAR
            return result

    return call
