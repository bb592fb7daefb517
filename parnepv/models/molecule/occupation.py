"""How many orbitals each spin has."""

from __future__ import annotations

from ...runtime.errors import InputError
from ...runtime.validation import whole

WHOLE = 1e-6  # electrons; the valence in a file is a decimal number


def spin_of(electrons: float, spin: int | None) -> int:
    """The number of unpaired electrons: the one given, if they allow it, or else the least."""
    if electrons < 0.5:
        raise InputError("this charge leaves no valence electrons")
    count = round(electrons)
    if abs(electrons - count) > WHOLE:
        raise InputError(
            f"the number of valence electrons must be whole, not {electrons:g}: check the charge"
        )
    if spin is None:
        return count % 2
    if whole("spin", spin, 0) > count or (count - spin) % 2:
        parity = "odd" if count % 2 else "even"
        raise InputError(
            f"{count} valence electrons cannot have spin {spin}: the number of unpaired electrons "
            f"must be {parity}, and at most {count}"
        )
    return int(spin)


def orbital_counts(electrons: int, spin: int) -> tuple[int, ...]:
    """One count for a closed shell, or those of the majority and the minority."""
    paired = (electrons - spin) // 2
    return (paired + spin, paired) if spin else (paired,)


def columns(counts: tuple[int, ...]) -> list[slice]:
    return [slice(sum(counts[:i]), sum(counts[: i + 1])) for i in range(len(counts))]
