"""What the report leads with for robust LDA: the classifier, and how well it does."""

from __future__ import annotations

from typing import Any

SHOWN = 12  # features; the JSON object has all
_COUNTS = "splits", "unconverged_splits", "overlapping_splits"


def rows(result: dict[str, Any]) -> dict[str, Any]:
    features, (first, second) = list(map(_column, result["features"])), result["classes"]
    terms = [f"{w:+.4g} [{name}]" for w, name in zip(result["direction"], features, strict=True)]
    found = {
        "classifier": f"{first} if {_few(terms, ' ')} >= {result['threshold']:.4g}, else {second}",
        "label": _column(result["label"]),
        "features": ", ".join(features),
        "training_accuracy": f"{result['training_accuracy']:.4f}, on the rows of the fit",
    }
    if "accuracy" not in result:
        return found | {"accuracy": "on other rows is not measured without --splits"}
    tested = {name: f"{result[name]:.4f}" for name in ("accuracy", "classical_accuracy")}
    return found | tested | {name: result[name] for name in _COUNTS}


def choice_of_columns(result: dict[str, Any]) -> str:
    features = _few(list(map(_column, result["features"])), ", ")
    return f"The label is {_column(result['label'])}, and the features are {features}."


def _column(title: str | int) -> str:
    return title if isinstance(title, str) else f"column {title}"


def _few(items: list[str], between: str) -> str:
    more = [f"... ({len(items) - SHOWN} more)"] if len(items) > SHOWN else []
    return between.join(items[:SHOWN] + more)
