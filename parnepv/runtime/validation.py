"""Checks of single arguments, with messages that name them."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from .errors import InputError

CLOSE = 0.65  # the likeness of two words, which one slip in three letters just keeps


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def number(name: str, value: Any, least: float = -math.inf, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if not least <= float(value) <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"{name} must be {bounds}, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}")
    return float(value)


def choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if value not in allowed:
        raise InputError(f"{name} must be one of {', '.join(map(str, allowed))}, not {value!r}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """A remark that names what was most likely meant, if anything is close."""
    plain = {name.lstrip("-").replace("_", "-"): name for name in known}
    close = get_close_matches(word.lstrip("-").replace("_", "-").lower(), plain, 1, CLOSE)
    return f" (did you mean {plain[close[0]]}?)" if close else ""
