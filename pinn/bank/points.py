"""Where the bank's residuals and integrals are taken. All of it follows from the parameters."""

from collections.abc import Callable, Mapping
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ...models import bank
from ...models.arrays import Array
from ...models.parameters import Values
from ...models.quadrature import gauss_rule
from ..core.recipe import lattice

WALL_SHARE = 0.004
"""Thickness, over the range of e, of the cell that holds the banks pressed against e_max."""

Keep = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Points(NamedTuple):
    e: np.ndarray
    z: np.ndarray
    size: np.ndarray
    """The area, or on an edge the length, that each point stands for."""

    def where(self, keep: np.ndarray) -> "Points":
        return Points(*(column[keep] for column in self))


def joined(blocks: Mapping[str, Points]) -> tuple[Points, dict[str, slice]]:
    """All the points, for one call of a network, and where each block lies among them."""
    ends = pairwise(accumulate((each.e.size for each in blocks.values()), initial=0))
    spans = {name: slice(*span) for name, span in zip(blocks, ends, strict=True)}
    return Points(*map(np.concatenate, zip(*blocks.values(), strict=True))), spans


def wall_thickness(p: Values) -> float:
    return WALL_SHARE * (p.e_max - p.e_min)


def layer(p: Values, e: Array, z: Array, r_l: Array) -> tuple[Array, Array]:
    """The width, in profit, of the layer along the break-even line, and profit's slope in e.

    Productivity shocks blur the line by sigma profit_z / sqrt(2 profit_e). Labor is taken as a
    smooth minimum, since a kink in a network's input would hide a spike in its second derivative.
    """
    capped_over_desired = p.phi * e / bank.desired_loans(p, z, r_l)
    binding = (1 + capped_over_desired ** (2 / p.alpha)) ** -1
    labor = (p.phi * e / z) ** (1 / p.alpha) * binding**0.5
    slope = p.r + 2 * (r_l - p.r) * p.phi * binding
    return p.sigma * 2 * p.w / p.alpha * labor / z / (2 * slope) ** 0.5, slope


class Geometry:
    """The box, and the break-even line in it, at fixed parameters and loan rate."""

    def __init__(self, p: Values, r_l: float) -> None:
        self.p, self.r_l = p, r_l
        self._z = np.linspace(p.z_min, p.z_max, 400)
        self._e = np.clip(bank.break_even_equity(p, self._z, r_l), p.e_min, p.e_max)
        width, slope = layer(p, self._e, self._z, r_l)
        self._width = np.clip(width / slope, 1e-5 * self._e, 0.1 * self._e)

    def line(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The break-even equity at each z, and the layer's width in e."""
        return np.interp(z, self._z, self._e), np.interp(z, self._z, self._width)

    def carry(self, points: Points, origin: "Geometry") -> Points:
        """Points drawn at other prices, moved along with the break-even line.

        The layer is so thin that points left in place would forbid all but tiny moves of r_l.
        """
        p, old, new = self.p, origin.line(points.z)[0], self.line(points.z)[0]
        below = (points.e - p.e_min) / (old - p.e_min + 1e-9)
        above = (p.e_max - points.e) / (p.e_max - old + 1e-9)
        return points._replace(e=points.e + (new - old) * np.minimum(below, above))

    def _clusters(self, z: np.ndarray) -> list[tuple[Array, Array, Array, Array, float]]:
        """Centre, width, lowest and highest e, and share, of each cluster of points."""
        p, (line, width) = self.p, self.line(z)
        span, below = p.e_max - p.e_min, np.maximum(line - 12 * width, p.e_min)
        return [
            (p.e_min, span, p.e_min, p.e_max, 0.27),
            (line, line, below, p.e_max, 0.23),
            (line, width, below, np.minimum(2 * line, p.e_max), 0.3),
            (p.e_bar, 0.1 * p.e_bar, max(p.e_bar / 2, p.e_min), min(2 * p.e_bar, p.e_max), 0.14),
            (p.e_max, wall_thickness(p), p.e_max - span / 10, p.e_max, 0.06),
        ]

    def _draw(self, count: int, rng: np.random.Generator, z_range: tuple[float, float]) -> Points:
        """e = centre + width sinh(uniform) in each cluster, with the weights of the mixture."""
        drawn = []
        for index, cluster in enumerate(self._clusters(np.array(z_range[1]))):
            along, across = lattice(max(round(count * cluster[-1]), 1), rng)
            z = z_range[0] + along * (z_range[1] - z_range[0])
            centre, width, low, high, _ = self._clusters(z)[index]
            first, last = np.arcsinh((low - centre) / width), np.arcsinh((high - centre) / width)
            drawn.append((centre + width * np.sinh(first + across * (last - first)), z))
        e, z = np.concatenate(drawn, axis=1)
        density = np.zeros_like(e)
        for (centre, width, low, high, _), (own, _) in zip(self._clusters(z), drawn, strict=True):
            reach = np.arcsinh((high - centre) / width) - np.arcsinh((low - centre) / width)
            density += len(own) * ((low <= e) & (e <= high)) / (np.hypot(e - centre, width) * reach)
        return Points(e, z, (z_range[1] - z_range[0] or 1.0) / np.maximum(density, 1e-300))

    def interior(self, count: int, rng: np.random.Generator, keep: Keep) -> Points:
        """About `count` points among those that `keep` accepts."""
        z_range = (self.p.z_min, self.p.z_max)
        pilot = self._draw(1000, rng, z_range)
        accepted = max(keep(pilot.e, pilot.z).mean(), 0.08)
        points = self._draw(round(count / accepted), rng, z_range)
        return points.where(keep(points.e, points.z))

    def z_edge(self, z: float, count: int, rng: np.random.Generator, keep: Keep) -> Points:
        points = self._draw(count, rng, (z, z))
        return points.where(keep(points.e, points.z))

    def e_edge(self, e: float, count: int, rng: np.random.Generator, keep: Keep) -> Points:
        span = self.p.z_max - self.p.z_min
        z = self.p.z_min + span * lattice(count, rng)[0]
        points = Points(np.full(count, e), z, np.full(count, span / count))
        return points.where(keep(points.e, points.z))

    def quadrature(self, top: float, e_pieces: int, z_pieces: int) -> Points:
        """Gauss points on e <= top, crowded toward the break-even line."""
        p = self.p
        z, z_weights = gauss_rule(np.linspace(p.z_min, p.z_max, z_pieces + 1), 2)
        line, width = (column[:, None] for column in self.line(z))
        first = np.arcsinh(np.maximum(p.e_min - line, -12 * width) / width)
        last = np.maximum(np.arcsinh((top - line) / width), first)
        graded = line + width * np.sinh(first + np.linspace(0, 1, e_pieces) * (last - first))
        even = np.append(
            np.linspace(p.e_min, top, 1 + round(e_pieces * top / p.e_max)), [p.e_bar, top]
        )
        even = np.append(even, p.e_max - wall_thickness(p) * 2.0 ** np.arange(-1, 4))
        edges = np.sort(np.hstack([graded, np.tile(even, (z.size, 1))]).clip(p.e_min, top))
        e, e_weights = gauss_rule(edges, 2)
        points = Points(e.ravel(), z.repeat(e.shape[1]), (e_weights * z_weights[:, None]).ravel())
        return points.where(points.size > 0)

    def wall_quadrature(self, pieces: int) -> Points:
        z, weights = gauss_rule(np.linspace(self.p.z_min, self.p.z_max, pieces + 1), 2)
        return Points(np.full_like(z, self.p.e_max), z, weights)

    def output_axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The dataset's grid: even in e, with more nodes where the break-even line passes."""
        p = self.p
        lowest = float(self.line(np.array(p.z_max))[0])
        extra = lowest * np.concatenate(
            [np.linspace(0.96, 1.15, 200), np.linspace(1.15, 2, 120)[1:]]
        )
        even = np.linspace(p.e_min, p.e_max, 400)
        outside = (even < extra[0] - 1e-6) | (even > extra[-1] + 1e-6)
        e = np.union1d(
            np.append(even[outside], even[[0, -1]]), extra[(p.e_min < extra) & (extra < even[-2])]
        )
        return e, np.linspace(p.z_min, p.z_max, 400)
