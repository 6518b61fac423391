"""Every public name, argument and default of a release is still there.

`python tests/test_public_surface.py FILE` adds the installed version's surface to a file like the stored one.
Entries are never removed from it.
"""

import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

import pytest

STORED = Path(__file__).parent / "data/public_surface.json"
MODULES = "adapters datasets latent models networks plots priors samplers scores summaries terms"
# Five latent points gave wrong answers, so the default now chooses them.
# For every released call, None means the 64 that it replaced.
SAME_DEFAULTS = {("rvjax.models.SDE", "num_particles")}
CORRECTED_DEFAULTS = {("rvjax.models.SDE", "num_latent"), ("rvjax.models.SIR", "num_latent")}
CORRECTED_DEFAULTS |= {("rvjax.plots.couplings", "min_probability")}  # it drew what a 95% interval did not support


def arguments(value):
    """Each one's name, kind and default."""
    parameters = inspect.signature(value).parameters.values() if callable(value) else ()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def surface():
    found = {}
    for path in ["rvjax", *(f"rvjax.{name}" for name in MODULES.split())]:
        module = importlib.import_module(path)
        for name in module.__all__:
            found[f"{path}.{name}"] = arguments(value := getattr(module, name))
            if inspect.isclass(value):
                fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
                of_int = dir(int) if issubclass(value, int) else []
                for member in {*dir(value), *fields} - {*of_int}:
                    if not member.startswith("_"):
                        found[f"{path}.{name}.{member}"] = arguments(getattr(value, member, None))
    return found


def check(name, released, now):
    positional = [argument[0] for argument in released if argument[1] == "POSITIONAL_OR_KEYWORD"]
    assert [argument[0] for argument in now[: len(positional)]] == positional, name
    old, new = ({argument: rest for argument, *rest in arguments} for arguments in (released, now))
    for argument, (kind, default) in old.items():
        assert argument in new and new[argument][0] in (kind, "POSITIONAL_OR_KEYWORD"), (name, argument)
        assert default in (None, new[argument][1]) or (name, argument) in CORRECTED_DEFAULTS | SAME_DEFAULTS, (
            name,
            argument,
        )
    assert [a for a, (kind, default) in new.items() if a not in old and default is None and "VAR" not in kind] == [], (
        name
    )


def test_the_released_surface_is_whole():
    released, now = json.loads(STORED.read_text()), surface()
    assert set(released) - set(now) == set()
    for name in released:
        check(name, released[name], now[name])


@pytest.mark.parametrize(
    "changed", [lambda b, a, *, c=1: 0, lambda a, b, *, c=2: 0, lambda a, b: 0, lambda a, b, d, *, c=1: 0]
)
def test_a_changed_signature_is_noticed(changed):
    with pytest.raises(AssertionError):
        check("f", arguments(lambda a, b, *, c=1: 0), arguments(changed))


if __name__ == "__main__":
    path = Path(sys.argv[1])
    entries = surface() | (json.loads(path.read_text()) if path.exists() else {})
    path.write_text(
        "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(entries.items())) + "\n}\n"
    )
