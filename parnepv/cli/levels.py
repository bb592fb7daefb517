"""Eigenvalues as text."""

from __future__ import annotations

from typing import Any

import numpy as np


def by_part(result: dict[str, Any], unit: float, style: str) -> str:
    """The eigenvalues, with a bar between the parts."""
    values = np.array(result["eigenvalues"]) * unit
    parts = result.get("parts")
    if not isinstance(parts, list) or not all(type(count) is int for count in parts):
        parts = None  # which a user's own details may be called too
    groups = np.split(values, np.cumsum(parts or [len(values)])[:-1])
    return "  |  ".join(
        "  ".join(format(v, style) for v in group) for group in groups if len(group)
    )
