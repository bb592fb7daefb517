"""Bring the header of an older checkpoint to today's format; docs/formats.md has both."""

from __future__ import annotations

from typing import Any

# Where each key of format 1's ``memory`` belongs. Its count of SCF steps is in the history too.
_STATES_OF_FORMAT_1 = {
    "limits": ("first_step", "noise"),
    "search": ("start", "escapes", "swaps", "verdict"),
    "auto": ("descends",),
    "trust_region": ("first_error", "radius"),
    "newton": ("first_error", "previous", "eta", "finished"),
    "switching": ("round", "slow", "coupling", "errors", "reach"),
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    if header["format_version"] > 1:
        return header
    memory = header["memory"]
    states = {
        name: {key: memory[key] for key in keys if key in memory}
        for name, keys in _STATES_OF_FORMAT_1.items()
    }
    states["auto"]["escaped"] = bool(memory.get("escapes"))
    return header | {"states": states}
