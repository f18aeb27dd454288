"""A small second network: Gaussian units at scattered centres, with only the last layer to fit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ....problem.landmarks import Landmarks, landmarks_of
from ....problem.lowering import as_declared
from ..scattered.derivatives import Derivatives, in_parts
from ..scattered.equations import Equations, Linear

FINEST = {2: (6, 100, 5), 3: (2, 20, 2)}
"""By the number of states: how much closer than the model's own scale the coordinates look at an
end, at a singular end, and at a break."""


class Warp(NamedTuple):
    """A coordinate for one state, which is stretched where things may change fast."""

    slope: float
    anchors: np.ndarray
    """A row for each: its place, its width and its weight."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """With two derivatives."""
        at, width, weight = self.anchors.T
        z = (x[:, None] - at) / width
        pace = 1 / np.sqrt(1 + z * z)
        parts = np.arcsinh(z), pace / width, -z * pace**3 / width**2
        return np.array([each @ weight for each in parts]) + self.slope * np.array(
            [x, 1 + 0 * x, 0 * x]
        )

    def places(self, shares: np.ndarray, low: float, high: float) -> np.ndarray:
        """The states at these shares of the coordinate's way from low to high."""
        near = self.anchors[:, :1] + self.anchors[:, 1:2] * np.sinh(np.linspace(-30, 30, 6001))
        table = np.unique(np.append(near, np.linspace(low, high, 2001)).clip(low, high))
        y = self(table)[0]
        return np.interp(y[0] + shares * (y[-1] - y[0]), y, table)


def _warp(equations: Equations, axis: int, marks: Landmarks | None) -> Warp:
    (low, high), width = (x[axis] for x in equations.ends), equations.widths[axis]
    has_focus, anchors = width < high - low, []
    if has_focus:
        anchors.append((equations.focus[0][axis] + width / 2, width / 2, 2.0))
    plain, singular, sharp = FINEST[min(equations.count, 3)]
    for side, at in enumerate((low, high)):
        end = marks.ends[side] if marks else None
        if np.isfinite(at):
            is_singular = end and (end.degenerate or end.constrains)
            length = min(end.length if end else np.inf, width)
            anchors.append((at, length / (singular if is_singular else plain), 0.7))
    # v does not share the kinks of the exit value, and units there could bend it at no cost.
    own = marks.features if marks else {}
    felt = [x.at for role, features in own.items() if role != "exit_value" for x in features]
    for feature, (at, length) in zip(marks.of(), marks.anchors(), strict=False) if marks else ():
        if feature.kind == "jump" or np.isclose(at, felt).any():
            narrowest = length / (1 if feature.kind == "bump" else sharp)
            anchors.append((at, max(narrowest, 1e-9 * width), 0.5))
    return Warp(0.0 if has_focus else 6 / width, np.array(anchors[:24]))


def warps_of(equations: Equations) -> list[Warp]:
    model = equations.model
    marks = (
        landmarks_of(as_declared(model), thorough=False)
        if model.fits_a_grid
        else [None] * equations.count
    )
    return [_warp(equations, axis, each) for axis, each in enumerate(marks)]


def warped(warps: Sequence[Warp], x: np.ndarray) -> np.ndarray:
    """The coordinates and two derivatives, shaped (3, points, states)."""
    return np.stack([warp(column) for warp, column in zip(warps, x.T, strict=True)], axis=-1)


class Units:
    """exp(-sum of sharpness (y - centre)^2 / 2). A sharpness of zero leaves a state out.

    A derivative of a unit is the unit times a polynomial in y, so all comes down to products of
    matrices: one of terms for each point, and one of terms for each unit.
    """

    def __init__(
        self,
        equations: Equations,
        warps: Sequence[Warp],
        centres: np.ndarray,
        sharpness: np.ndarray,
    ) -> None:
        self.equations, self.warps, self.centres, self.sharpness = (
            equations,
            warps,
            centres,
            sharpness,
        )
        self.one, self.other = np.array(equations.pairs, int).reshape(-1, 2).T
        p, q = sharpness.T, (sharpness * centres).T
        i, j, own = self.one, self.other, (self.one == self.other)[:, None]
        self.exponents = np.vstack([-p / 2, q, -(q * centres.T).sum(axis=0) / 2])
        self.terms = np.vstack(
            [np.ones(len(centres)), q, -p]
            + [q[i] * q[j] - own * p[i], -p[i] * q[j], -q[i] * p[j], p[i] * p[j]]
        )

    def __len__(self) -> int:
        return len(self.centres)

    def _values(self, y: np.ndarray) -> np.ndarray:
        logs = np.hstack([y * y, y, np.ones((len(y), 1))]) @ self.exponents
        # Far smaller numbers would make the products slow.
        return torch.from_numpy(logs).clamp_(min=-80).exp_().numpy()

    def _sum(self, coefficients: np.ndarray, x: np.ndarray, order: int) -> Derivatives:
        (y, pace, bend), i, j, count = warped(self.warps, x), self.one, self.other, x.shape[1]
        used = [1, 1 + 2 * count, len(self.terms)][order]
        sums = np.zeros((len(coefficients), len(x), len(self.terms)))
        sums[..., :used] = self._values(y) @ (coefficients[..., None] * self.terms[:used].T)
        value, q, p, *rest = np.split(sums, np.cumsum([1, count, count, *[i.size] * 3]), axis=-1)
        first = q + p * y
        second = rest[0] + rest[1] * y[:, i] + rest[2] * y[:, j] + rest[3] * y[:, i] * y[:, j]
        second = second * pace[:, i] * pace[:, j] + (i == j) * first[..., i] * bend[:, i]
        return Derivatives(value[..., 0], first * pace, second)

    def sum(self, coefficients: np.ndarray, x: np.ndarray, order: int) -> Derivatives:
        """With a row of coefficients for each regime."""
        return in_parts(lambda at, k: self._sum(coefficients, at, k), x, order, 512)

    def columns(self, x: np.ndarray, regime: np.ndarray, rows: Linear) -> np.ndarray:
        """How each row changes with each coefficient."""
        (y, pace, bend), i, j = warped(self.warps, x), self.one, self.other
        first, second = rows.first * pace, rows.second * pace[:, i] * pace[:, j]
        first[:, i[i == j]] += (rows.second * bend[:, i])[:, i == j]
        points, values = np.arange(len(x)), self._values(y)
        terms = [rows.values[points, regime, None], first, first * y, second]
        terms += [second * y[:, i], second * y[:, j], second * y[:, i] * y[:, j]]
        own = np.hstack(terms) @ self.terms
        own *= values
        if rows.values.shape[1] == 1:
            return own
        found = rows.values[..., None] * values[:, None]
        found[points, regime] = own
        return found.reshape(len(x), -1)
