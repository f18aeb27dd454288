"""The law of a draw, as atoms or as pieces on which its density is linear.

Each piece has the law's own mass and mean there. The mean of a smooth function then has an error
of fourth order in the pieces' length, and no weight is negative. Only quantiles are read, so any
law will do.
"""

import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from ..models import InputError
from ..models.declared.jumps import Law, quantiles

CELLS = 2048
"""Of the table of quantiles, on each side of the median. Every piece is a union of cells."""
DEEPEST, EVEN_WITHIN = 37.0, 2.0
"""The table runs to this normal score, at a chance of 1e-300. Its steps grow beyond the second."""
MOST_ATOMS = 512
"""A law on more whole numbers than this is cut into pieces like any other."""
NEGLIGIBLE = 1e-17
"""The chance beyond the last atom."""
FAR_TAIL, STILL_ADDS = 0.8, 1e-4
"""A mean is taken for infinite if, beyond this share of the depth of the table in logs of the
chance, it still grows by this share of itself."""
MOST_TABLES = 64
GAUSS = np.array([-1, 1]) / np.sqrt(3)


class Pieces(NamedTuple):
    """The density is in proportion to 1 + tilt s, where s runs from -1 at `low` to 1 at `high`."""

    chances: np.ndarray
    low: np.ndarray
    high: np.ndarray
    tilt: np.ndarray

    @classmethod
    def with_means(
        cls, chances: np.ndarray, low: np.ndarray, high: np.ndarray, means: np.ndarray
    ) -> "Pieces":
        """One whose mean is outside its middle third is shortened, to a triangle with that mean."""
        low, high = np.minimum(low, means), np.maximum(high, means)
        low, high = np.maximum(low, 3 * means - 2 * high), np.minimum(high, 3 * means - 2 * low)
        low, high = np.minimum(low, means), np.maximum(high, means)
        tilt = 3 * (2 * means - low - high) / (high - low + 1e-300)
        return cls(chances, low, high, tilt.clip(-1, 1))

    @classmethod
    def atoms(cls, chances: np.ndarray, values: np.ndarray) -> "Pieces":
        return cls(chances, values, values, np.zeros(values.shape))

    @property
    def are_atoms(self) -> bool:
        return bool((self.low == self.high).all())

    def place(self, s: np.ndarray | float) -> np.ndarray:
        return self.low + (1 + s) / 2 * (self.high - self.low)

    def part(self, first: np.ndarray, last: np.ndarray) -> "Pieces":
        """Of each, between two values of s."""
        share, height = (last - first) / 2, 1 + self.tilt * (first + last) / 2
        tilt = self.tilt * share / (height + 1e-300)
        return Pieces(self.chances * share * height, self.place(first), self.place(last), tilt)

    def with_variances(self, variances: np.ndarray, support: np.ndarray) -> "Pieces":
        """Each is stretched about its mean. If it would leave the support, its outer end stays."""
        means, third = self.place(self.tilt / 3), self.tilt / 3
        half = np.sqrt(variances / (1 / 3 - third**2))
        for way, end in zip((1, -1), support, strict=True):
            distance = way * (means - end)
            ratio = (variances / (distance**2 + 1e-300)).clip(0.125, 0.5)
            own = (np.sqrt((1 - 2 * ratio) / 3) - ratio) / (1 + ratio)
            is_out = half * (1 + way * third) > distance
            half, third = np.where(is_out, [distance / (1 + own), way * own], [half, third])
        low, high = (means + half * (side - third) for side in (-1, 1))
        return Pieces(self.chances, low.clip(*support), high.clip(*support), 3 * third)

    def gauss(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Two points in each, with their shares of its chance. They are exact for a parabola."""
        return [(self.place(s), (1 + self.tilt * s) / 2) for s in GAUSS]

    def as_atoms(self) -> "Pieces":
        if self.are_atoms:
            return self
        values, shares = (np.stack(x, axis=-1) for x in zip(*self.gauss(), strict=True))
        return Pieces.atoms((shares * self.chances[:, None]).ravel(), values.ravel())


def _atoms_of(law: Any) -> Pieces | None:
    """If it is a law on a few points."""
    from scipy.stats import rv_discrete

    if not isinstance(family := getattr(law, "dist", law), rv_discrete):
        return None
    first = float(law.support()[0])
    if hasattr(family, "xk"):
        return Pieces.atoms(family.pk * 1.0, family.xk - family.xk[0] + first)
    middle = float(law.ppf(0.5))
    values = max(first, middle - MOST_ATOMS // 2) + np.arange(MOST_ATOMS)
    chances = law.pmf(values)
    if chances.sum() < 1 - 1e-13:
        return None
    is_kept = chances > NEGLIGIBLE
    return Pieces.atoms(chances[is_kept] / chances[is_kept].sum(), values[is_kept])


def _one_side(law: Any, from_above: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the median outward: the edges of the cells, and their chances and means."""
    scores = EVEN_WITHIN * np.sinh(np.linspace(0, np.arcsinh(DEEPEST / EVEN_WITHIN), CELLS + 1))
    inner = scores[:-1] + (1 + GAUSS[:, None]) / 2 * np.diff(scores)
    edges, points = (quantiles(law, ndtr(-x), from_above) for x in (scores, inner))
    # Far out, a law's quantiles overflow, or are lost in rounding.
    is_sound = (np.abs(edges[1:]) < 1e300) & (np.abs(points) < 1e300).all(axis=0)
    is_sound &= np.diff(edges) * (1 if from_above else -1) >= -1e-12 * np.abs(edges[1:])
    count = int(np.logical_and.accumulate(is_sound).sum())
    weights = np.exp((scores[:-1] ** 2 - inner**2) / 2)[:, :count]
    means = (weights * points[:, :count]).sum(axis=0) / weights.sum(axis=0)
    return edges[: count + 1], -np.diff(ndtr(-scores))[:count], means


class Table:
    """A law on many short cells, which are even in the normal score."""

    def __init__(self, label: str, law: Any) -> None:
        self.label, self.atoms = label, _atoms_of(law)
        if self.atoms is None:
            below, above = _one_side(law, False), _one_side(law, True)
            self.middle = below[1].size
            self.edges = np.append(below[0][::-1], above[0][1:])
            self.chances, self.means = (np.append(below[k][::-1], above[k]) for k in (1, 2))

    def _tails(self, values: np.ndarray) -> np.ndarray:
        """The sums from each cell outward."""
        below, above = np.split(values, [self.middle])
        return np.append(below.cumsum(), above[::-1].cumsum()[::-1])

    def _require_a_mean(self, sizes: np.ndarray) -> None:
        parts = self.chances * sizes
        for side in (np.s_[: self.middle], np.s_[self.middle :]):
            is_far = self.chances[side] < self.chances[side].min() ** FAR_TAIL
            if not parts[side][is_far].sum() < STILL_ADDS * parts.sum():
                raise InputError(
                    f"The mean payoff after a jump is infinite, or all but: the tail of "
                    f"{self.label} is too fat for what is paid where it leads. Take a law with a "
                    "thinner tail, or give the state a finite range."
                )

    def pieces(
        self, count: int, size_at: Callable[[np.ndarray], np.ndarray], may_overlap: bool
    ) -> Pieces:
        """At most so many. `size_at` tells how large the integrands are, at any values of the draw.
        If they `may_overlap` a little, each gets the law's variance too, which gains two orders.

        A piece's error is its weight in the integral times the fifth power of its length, on the
        scale on which the density and the integrand change. These errors are made equal.
        """
        if self.atoms:
            return self.atoms
        self._require_a_mean(sizes := size_at(self.means))
        widths, distances = np.diff(self.edges), np.abs(self.means - self.edges[self.middle])
        spread = distances[self._tails(self.chances) > 0.1].max() or 1.0
        lengths = widths / (spread + distances)
        for values in (widths / self.chances + 1e-9 * spread, sizes):
            lengths += np.nan_to_num(np.abs(np.gradient(np.log(values)))).clip(0, 1)
        weights = self._tails(self.chances * sizes) / (self.chances @ sizes)
        progress = np.cumsum(weights**0.2 * lengths)
        starts = np.unique(np.searchsorted(progress, progress[-1] * np.arange(count) / count))
        chances = np.add.reduceat(self.chances, starts)
        means = np.add.reduceat(self.chances * self.means, starts) / chances
        edges = self.edges[[*starts, -1]]
        found = Pieces.with_means(chances / chances.sum(), edges[:-1], edges[1:], means)
        if not may_overlap:
            return found
        gaps = self.means - means.repeat(np.diff(starts, append=widths.size))
        variances = np.add.reduceat(self.chances * (gaps**2 + widths**2 / 12), starts) / chances
        # In a fat tail, a piece of that variance would reach back over all the others.
        variances = np.fmin(variances, (found.high - found.low) ** 2 / 6)
        return found.with_variances(variances, self.edges[[0, -1]])


@lru_cache(MOST_TABLES)
def _table(law: Law, values: tuple[tuple[str, float], ...]) -> Table:
    with warnings.catch_warnings():
        # Some laws warn of quantiles far out, which the table then leaves out.
        warnings.simplefilter("ignore", RuntimeWarning)
        return Table(law.role, law.at(dict(values)))


def table_of(law: Law, values: Mapping[str, float]) -> Table:
    """It is kept, since some laws take a second for so many quantiles."""
    return _table(law, tuple((name, values[name]) for name in sorted(law.reads & values.keys())))
