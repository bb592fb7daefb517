"""A measured figure beside its target."""

from __future__ import annotations


def verdict(name: str, value: float, relation: str, target: float) -> None:
    met = value >= target if relation == ">=" else value <= target
    print(
        f"  {name:<58}{value:8.2f}  (target {relation} {target:g}: {'met' if met else 'MISSED'})",
        flush=True,
    )
