"""What the bootstrap says of two classes: their means and covariances, and how sure those are."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..linalg.blocks import EPS
from ..runtime.errors import InputError
from ..runtime.parallel import Array

RESAMPLES = 100
OUTLYING = 100  # beyond the spreads of the paper's data sets, whose results so stay as they are


class OverlapError(InputError):
    """No direction separates the two sets of possible means."""


@dataclass(frozen=True)
class ClassModel:
    """The true mean lies in the ellipsoid mean + S^½ u, ‖u‖ ≤ 1, and the true covariance within
    ``delta`` of ``covariance``.

    S is the covariance of the resampled means times the number of features. The paper leaves that
    factor open; with it, the paper's accuracies are reproduced.
    """

    mean: Array
    covariance: Array
    delta: float
    S: Array
    rows: float = math.inf

    @classmethod
    def bootstrap(cls, rows: Array, rng: np.random.Generator) -> ClassModel:
        m, n = rows.shape
        centre = rows.mean(axis=0)
        X = rows - centre
        chances = np.full(m, 1 / m)
        # How often each row is drawn. As doubles, these would outweigh a table of few features.
        counts = np.array([rng.multinomial(m, chances).astype(np.uint8) for _ in range(RESAMPLES)])
        means = np.array([weights @ X for weights in counts]) / m

        def covariance(weights: Array, second_moment: Array) -> Array:
            return ((X.T * weights) @ X - m * second_moment) / (m - 1)

        average = covariance(counts.mean(axis=0), means.T @ means / RESAMPLES)
        samples = (covariance(w, np.outer(mu, mu)) for w, mu in zip(counts, means, strict=True))
        delta = max(float(np.linalg.norm(sample - average)) for sample in samples)
        return cls(centre + means.mean(axis=0), average, delta, n * np.cov(means.T), m)


def _spread(feature: Array, first: Array) -> float:
    """The standard deviation within the classes, or 0 if that is round-off. It cannot overflow."""
    centred = feature - np.where(first, feature[first].mean(), feature[~first].mean())
    peak = np.abs(centred).max()
    return float(peak * np.std(centred / peak)) if peak > 10 * EPS * np.abs(feature).max() else 0.0


def _units(X: Array, first: Array) -> Array:
    """1, but for a feature whose spread is far from the median one, what brings it to that.

    The uncertainty of a covariance is one number for all features, which such a one would decide.
    """
    spreads = np.array([_spread(column, first) for column in X.T])
    varies = spreads > 0
    if not varies.any():
        return np.ones(X.shape[1])
    ratios = np.where(varies, spreads / np.sort(spreads[varies])[(varies.sum() - 1) // 2], 1.0)
    return np.where((ratios > OUTLYING) | (ratios < 1 / OUTLYING), ratios, 1.0)


class Uncertainty:
    """Minimise vᵀHv / g(v)² over g(v) = |vᵀd| − √(vᵀSₓv) − √(vᵀSᵧv) > 0."""

    def __init__(self, x: ClassModel, y: ClassModel, units: Array | None = None) -> None:
        """The models are of the features divided by ``units``."""
        self.units = np.ones(len(x.mean)) if units is None else units
        self.fewest_rows = min(x.rows, y.rows)
        self.d, self.midpoint, self.S = x.mean - y.mean, (x.mean + y.mean) / 2, (x.S, y.S)
        self.scatter = (x.covariance + y.covariance + x.covariance.T + y.covariance.T) / 2
        if x.delta + y.delta == 0:
            raise InputError("the features do not vary within either class")
        self.H = self.scatter + (x.delta + y.delta) * np.eye(len(self.d))

    @classmethod
    def of(cls, X: Array, first: Array, rng: np.random.Generator) -> Uncertainty:
        """From rows of features, and which of them are of the first class."""
        units = _units(X, first)
        x, y = (ClassModel.bootstrap(X[rows] / units, rng) for rows in (first, ~first))
        return cls(x, y, units)

    def classifier(self, v: Array) -> tuple[Array, float]:
        """The direction, of length 1, and the threshold in the features' own units."""
        direction = v / self.units
        length = np.linalg.norm(direction) if (self.units != 1).any() else 1.0
        return direction / length, float(v @ self.midpoint / length)

    def classical(self) -> Array:
        """Fisher's direction (Σₓ + Σᵧ)⁺ d."""
        return scipy.linalg.pinvh(self.scatter) @ self.d

    def margin(self, v: Array) -> float:
        """g(v)."""
        return float(abs(v @ self.d) - sum(np.sqrt(max(v @ S @ v, 0.0)) for S in self.S))

    def quotient(self, v: Array) -> float:
        g = self.margin(v)
        return float(v @ self.H @ v / g**2) if g > 0 else np.inf

    def start(self) -> Array:
        """Classical LDA or a ridge version of it, whichever is best; it must have g > 0."""
        best = min((self.classical(), np.linalg.solve(self.H, self.d)), key=self.quotient)
        for candidates in self._separating():
            best = min((best, *candidates), key=self.quotient)
            if self.margin(best) > 0:
                return best
        raise OverlapError(
            "the uncertainty sets of the two class means overlap, so no direction separates them "
            "for sure: the classes are too alike for this many rows and features"
        )

    def _separating(self) -> Iterator[list[Array]]:
        """The sets are apart just if (Sₓ/t + Sᵧ/(1 − t))⁺ d has g > 0 for some t in (0, 1).

        Each list scans t, with a smaller ridge than the one before.
        """
        Sx, Sy = self.S
        ridge = np.trace(Sx + Sy) / np.trace(self.H) * self.H
        for power in range(0, 14, 2):
            w, U = scipy.linalg.eigh(Sx, Sx + Sy + 0.1**power * ridge)
            w, c = np.clip(w, 0, 1), U.T @ self.d
            yield [U @ (c / (w / t + (1 - w) / (1 - t))) for t in np.linspace(0.01, 0.99, 25)]
