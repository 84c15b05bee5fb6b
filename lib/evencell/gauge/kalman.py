"""A small Kalman filter that takes one measurement at a time."""

import math
from array import array

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence


class Kalman:
    """`mean` holds the states. A measurement is a sum of them, each times its entry in `weights`."""

    def __init__(self, means: "Sequence[float]", sigmas: "Sequence[float]") -> None:
        self.mean = array("f", means)
        self._size = size = len(means)
        self._covariance = array("f", bytes(4 * size * size))
        for state in range(size):
            self.widen(state, sigmas[state] ** 2)

    def variance(self, state: int) -> float:
        return abs(self._covariance[state * (self._size + 1)])

    def sigma(self, state: int) -> float:
        return math.sqrt(self.variance(state))

    def variance_of_sum(self, state: int, other: int, factor: float) -> float:
        """Of `state` plus `factor` times `other`."""
        cross = self._covariance[state * self._size + other]
        return abs(self.variance(state) + factor * (2 * cross + factor * self.variance(other)))

    def widen(self, state: int, variance: float) -> None:
        self._covariance[state * (self._size + 1)] += variance

    def mix(self, state: int, other: int, factor: float) -> None:
        """Tell the covariance that `factor` times `other` was added to `state`."""
        covariance, size = self._covariance, self._size
        variance = self.variance_of_sum(state, other, factor)
        row, other_row = state * size, other * size
        for k in range(size):
            covariance[row + k] += factor * covariance[other_row + k]
            covariance[k * size + state] = covariance[row + k]
        covariance[row + state] = variance

    def predict(self, weights: "Sequence[float]") -> float:
        total = 0.0
        for weight, mean in zip(weights, self.mean):
            total += weight * mean
        return total

    def project(self, weights: "Sequence[float]") -> tuple[list[float], float]:
        """How each state varies with the measurement, and the variance of its prediction."""
        covariance = self._covariance
        links = []
        variance = 0.0
        at = 0
        for row_weight in weights:
            link = 0.0
            for weight in weights:
                link += weight * covariance[at]
                at += 1
            links.append(link)
            variance += row_weight * link
        return links, abs(variance)

    def correct(self, links: list[float], surprise: float, variance: float) -> None:
        """Take a measurement that lay `surprise` above its prediction. `variance` is that of the surprise."""
        covariance, mean = self._covariance, self.mean
        variance *= 1.0001  # rounding in single precision must never take a variance below zero
        at = 0
        for state, row_link in enumerate(links):
            gain = row_link / variance
            mean[state] += gain * surprise
            for link in links:
                covariance[at] -= gain * link
                at += 1

    def observe(self, state: int, value: float, sigma: float) -> None:
        """Measure one state directly. The further off it was, the less is blamed on the others."""
        surprise = value - self.mean[state]
        self.widen(state, max(0, surprise * surprise / 2 - self.variance(state)))
        row = state * self._size
        self.correct(list(self._covariance[row : row + self._size]), surprise, self.variance(state) + sigma * sigma)
