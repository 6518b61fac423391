"""The state of a run's loops, on disk.

A run is a fixed function of its key, model and settings. So resuming repeats the cheap choices
between loops, and takes each loop up where it stood. Choices that are costly to repeat are stored.
"""

import dataclasses
import time
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from rvjax._storage import archive
from rvjax._storage.serial import digest

_PROBE_ROUNDING = 2e-4  # a likelihood in float32 moves by 3e-5 of itself with the compiler's options or the processor
_FIX = "It was left as it is: use another path, or delete it to start afresh."


class Loop(NamedTuple):
    stage: str
    done: int
    total: int
    carry: list[np.ndarray]
    buffers: dict[str, np.ndarray]


class Identity(NamedTuple):
    """What a checkpoint knows its model by."""

    parameter_names: tuple[str, ...]
    inputs: dict[str, str]  # a digest of each
    point: np.ndarray
    probe: np.ndarray  # the model's outputs at that point, which stand in for its functions


def read_loops(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> list[Loop]:
    return [
        Loop(
            loop["stage"],
            loop["done"],
            loop["total"],
            [arrays[f"{index}/carry/{leaf}"] for leaf in range(loop["leaves"])],
            {name: arrays[f"{index}/{name}"] for name in loop["buffers"]},
        )
        for index, loop in enumerate(header["loops"])
    ]


@dataclasses.dataclass
class Checkpoint:
    path: archive.FilePath
    interval: float
    identity: Identity
    settings: dict[str, str] = dataclasses.field(default_factory=dict)  # empty until its run begins
    choices: dict[str, Any] = dataclasses.field(default_factory=dict)  # as JSON
    loops: list[Loop] = dataclasses.field(default_factory=list)
    written: float = dataclasses.field(default_factory=time.monotonic)

    @classmethod
    def from_file(
        cls, path: archive.FilePath, interval: float, header: dict[str, Any], arrays: dict[str, np.ndarray]
    ) -> Self:
        if header["kind"] != "checkpoint":
            raise ValueError(f"{path} holds a saved result, not a checkpoint. {_FIX}")
        identity = Identity(tuple(header["parameter_names"]), header["inputs"], arrays["probe_point"], arrays["probe"])
        return cls(path, interval, identity, header["settings"], header["choices"], read_loops(header, arrays))

    def check_inputs(self, parameter_names: tuple[str, ...], inputs: dict[str, str]) -> None:
        saved = self.identity.inputs
        if changed := [name for name in saved | inputs if saved.get(name) != inputs.get(name)]:
            # Another precision changes every digest.
            raise self.of_another_model(["precision"] if "precision" in changed else changed)
        if self.identity.parameter_names != parameter_names:
            raise self.of_another_model(["parameter names"])

    def check_probe(self, probe: np.ndarray) -> None:
        saved = self.identity.probe
        if saved.shape != probe.shape or not np.allclose(saved, probe, _PROBE_ROUNDING, atol=1e-6, equal_nan=True):
            raise self.of_another_model(["functions or prior"])

    def of_another_model(self, changed: list[str]) -> ValueError:
        parts = " and ".join(changed)
        return ValueError(f"{self.path} is a checkpoint of another model, which differs in its {parts}. {_FIX}")

    def begin(self, **settings: Any) -> None:
        """Starts or resumes a run with these settings."""
        ours = {name: digest(x) if isinstance(x, np.ndarray) else repr(x) for name, x in settings.items()}
        if not self.settings:
            self.settings = ours
            self.write()  # a path that cannot be written fails now, not after the first hour
        elif changed := [name for name, value in ours.items() if self.settings.get(name, "None") != value]:
            raise ValueError(f"{self.path} is a checkpoint of a run with another {' and '.join(changed)}. {_FIX}")

    def resume(self, index: int, stage: str, total: int) -> Loop | None:
        if index >= len(self.loops):
            return None
        if (self.loops[index].stage, self.loops[index].total) != (stage, total):
            raise ValueError(
                f"{self.path} was written by a run that took another course, perhaps on other hardware. It was "
                f"left as it is: rvjax.load reads its draws."
            )
        return self.loops[index]

    def update(self, index: int, loop: Loop, now: bool) -> None:
        self.loops[index : index + 1] = [loop]
        if now or time.monotonic() - self.written >= self.interval:
            self.write()

    def write(self) -> None:
        arrays = {"probe": self.identity.probe, "probe_point": self.identity.point}
        loops = []
        for index, (stage, done, total, carry, buffers) in enumerate(self.loops):
            loops.append({"stage": stage, "done": done, "total": total, "leaves": len(carry), "buffers": list(buffers)})
            arrays |= {f"{index}/carry/{leaf}": np.asarray(value) for leaf, value in enumerate(carry)}
            arrays |= {f"{index}/{name}": value for name, value in buffers.items()}
        if jax.process_index() == 0:
            header = {"parameter_names": self.identity.parameter_names, "inputs": self.identity.inputs}
            run = {"settings": self.settings, "choices": self.choices, "loops": loops}
            archive.write(self.path, "checkpoint", header | run, arrays)
        self.written = time.monotonic()
