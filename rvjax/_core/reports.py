"""Stages hand on named tuples. A result's `details` are made from them at the end, for users to read."""

from typing import Any, NamedTuple


def as_details(*reports: NamedTuple | None) -> dict[str, Any]:
    """Their fields by name, the later reports' over the earlier. None is left out, and an inner report is opened."""
    details: dict[str, Any] = {}
    for report in filter(None, reports):
        for name, value in report._asdict().items():
            if value is not None:
                details |= as_details(value) if hasattr(value, "_fields") else {name: value}
    return details
