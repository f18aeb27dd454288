"""A smooth guess at a candidate's error, fitted to the linearised equations at scattered points.

Paths then need measure only what it leaves. Without it their noise grows with how fast the residual
turns, and would drown the error of a well-trained network.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.spatial import KDTree

from ..scattered.derivatives import Derivatives, Smooth
from ..scattered.equations import Linear
from ..scattered.walk import even_points
from .exits import ExitSet
from .region import Region
from .units import Units, warped


class Budget(NamedTuple):
    first: int
    """Units to start with, over all regimes."""
    more: int
    """Units that each level adds where the residual is left."""
    levels: int
    survey: int
    """Points on which that is judged."""


BUDGETS = {2: Budget(600, 200, 4, 8000), 3: Budget(900, 250, 2, 8000)}
ROWS_PER_UNIT = 5
OVERLAP = {2: 1.3, 3: 1.1}
"""A unit's width over the spacing of the centres."""
END_WEIGHT = 3.0
SETTLED = 0.02
NEWTON = 0.1
"""The relative step at which Newton's method stops."""
MOST_WEIGHTS = 2400
INSIDE, EDGE = -1, -2
"""The kinds of row that are on no side of the region. Those that are have its number."""


class Sites(NamedTuple):
    """The places of some rows."""

    x: np.ndarray
    regime: np.ndarray
    kind: np.ndarray
    beyond: np.ndarray
    """For a row on the edge of the exit set, the point across it."""
    candidate: Derivatives

    def plus(self, other: "Sites") -> "Sites":
        arrays = map(np.concatenate, zip(self[:4], other[:4], strict=True))
        return Sites(*arrays, Derivatives.joined([self.candidate, other.candidate]))  # type: ignore


class Correction:
    def __init__(
        self, region: Region, candidate: Smooth, exits: ExitSet | None, lifetime: float
    ) -> None:
        self.region, self.equations, self.candidate = region, region.equations, candidate
        self.exits, self.lifetime, self.regimes = exits, lifetime, len(self.equations.regimes)
        nothing = np.zeros((0, self.equations.count))
        self.units = Units(self.equations, region.warps, nothing, nothing)
        self.coefficients, self.size = np.zeros((self.regimes, 0)), 0.0
        self.edge, self.edge_regimes = np.array([nothing, nothing]), np.zeros(0, int)
        self.is_linear = not (self.equations.hamiltonian or exits or region.walk.feeds)

    def __call__(self, x: np.ndarray, order: int) -> Derivatives:
        return self.units.sum(self.coefficients, x, order)

    def improved(self, x: np.ndarray, order: int) -> Derivatives:
        found = self.candidate(x, order)
        return found.plus(self(x, order)) if len(self.units) else found

    def surplus_in_exit(self, x: np.ndarray, regime: int) -> np.ndarray:
        """At points where the candidate exits: what waiting would gain, if its edge comes early."""
        edge = self.edge[:, self.edge_regimes == regime]
        if not (self.exits and edge.size and len(x)) or self.region.is_cloud:
            return np.zeros(len(x))
        nearest = KDTree(self.region.shares(edge[0])).query(self.region.shares(x))[1]
        return self.exits.surplus_beyond(self.improved, edge[:, nearest], regime, x)

    def _sites(self, x: np.ndarray, kind: np.ndarray) -> Sites:
        """In each regime where the candidate stays, and on the edge of where it does not."""
        index, regime = (
            np.tile(np.arange(len(x)), self.regimes),
            np.arange(self.regimes).repeat(len(x)),
        )
        x, kind, v = x[index], kind[index], self.candidate(x, 2).at(index)
        if not self.exits or not (out := self.exits.holds(x, regime, v)).any():
            return Sites(x, regime, kind, x, v)
        found, pairs = Sites(x[~out], regime[~out], kind[~out], x[~out], v.at(~out)), []
        y = warped(self.region.warps, x)[0]
        for own in (regime == k for k in range(self.regimes)):
            stays, leaves = np.flatnonzero(own & ~out), np.flatnonzero(own & out)
            if stays.size and leaves.size:
                nearest = leaves[KDTree(y[leaves]).query(y[stays])[1]]
                back = stays[KDTree(y[stays]).query(y[np.unique(nearest)])[1]]
                pairs.append(
                    np.array([np.unique(back), nearest[np.searchsorted(stays, np.unique(back))]])
                )
        if not pairs:
            return found
        stays, leaves = np.hstack(pairs)
        edge = self.exits.edge(x[stays], x[leaves], regime[stays])
        kind = np.full(stays.size, EDGE)
        return found.plus(Sites(edge[0], regime[stays], kind, edge[1], self.candidate(edge[0], 2)))

    def _drawn(self, count: int, rng: np.random.Generator) -> Sites:
        inside, sides, walls = self.region.draw(count, self.lifetime, rng)
        return self._sites(
            np.vstack([inside, sides]), np.append(np.full(len(inside), INSIDE), walls)
        )

    def _rows(self, sites: Sites) -> Linear:
        """At the present correction, each scaled to the relative error in v that it could cause."""
        equations, (x, regime, kind, beyond, own) = self.equations, sites
        v = own.plus(correction := self(x, 2))
        motion, paces = equations.motion(x, regime, v), warped(self.region.warps, x)[1]
        found = Linear(*map(np.array, equations.hjb(motion, regime, v)))
        crossing = (motion.volatility * paces) ** 2 / 2 + np.abs(motion.drift) * paces
        scale = 1 / (1 / self.lifetime + motion.switches.sum(axis=1) / 3 + crossing.max(axis=1))

        def put(k: np.ndarray, rows: Linear, weight: np.ndarray | float) -> None:
            scale[k] = END_WEIGHT * weight
            for whole, part in zip(found, rows, strict=True):
                whole[k] = part

        walls, points = kind.clip(0), np.arange(kind.size)
        axis, side = np.divmod(walls, 2)
        reach = np.minimum(
            equations.reach(motion, walls, 1 / self.lifetime), 1 / paces[points, axis]
        )
        is_real, stops = x[points, axis] == equations.ends[side, axis], equations.stops[side, axis]
        acts = (kind >= 0) & (stops | (reach > 1e-6 / paces[points, axis]))
        if (k := np.flatnonzero(acts & is_real & self.region.walk.is_open[side, axis])).size:
            rows = equations.on_ends(x[k], regime[k], kind[k], v.at(k))
            put(k, rows, np.where(stops, 1, reach)[k])
        if (k := np.flatnonzero(acts & ~is_real)).size:
            # Where the region stops short of the range, the correction is left flat.
            first = np.eye(equations.count)[axis[k]]
            rows = Linear(0 * reach[k], 0 * found.values[k], first, 0 * found.second[k])
            put(k, rows._replace(gap=rows.change(correction.at(k), regime[k])), reach[k] / 30)
        if self.exits and (k := np.flatnonzero(kind == EDGE)).size:
            # The candidate's own slope is a poor start for Newton's method.
            edge, pastes = np.array([x[k], beyond[k]]), bool(self.coefficients.any())
            across = self.improved(beyond[k], 0)
            put(k, self.exits.condition(edge, regime[k], v.at(k), across, pastes), 1)
        scale /= np.abs(own.value[regime, points]) + self.size
        return Linear(found.gap * scale, *(each * scale[:, None] for each in found[1:]))

    def _shares_of_rows(self, sites: Sites) -> np.ndarray:
        """Where points crowd, each counts for less."""
        if self.region.is_cloud:
            return np.ones(len(sites.x))
        spacing = self._spacing(shares := self.region.shares(sites.x), shares, 6 * self.regimes)
        volumes = (spacing / np.quantile(spacing, 0.8)).clip(1e-6, 1) ** self.equations.count
        return np.where(sites.kind == INSIDE, volumes**0.5, 1)

    @staticmethod
    def _spacing(among: np.ndarray, at: np.ndarray, neighbours: int) -> np.ndarray:
        """The side of the cube that each point has to itself, around some places."""
        states, neighbours = among.shape[1], min(neighbours, len(among) - 1)
        radius = KDTree(among).query(at, [neighbours + 1])[0][:, 0]
        return radius * ({2: np.pi, 3: 4 * np.pi / 3}[states] / max(neighbours, 1)) ** (1 / states)

    def _step(self, sites: Sites, shares: np.ndarray) -> None:
        """Newton's, by least squares."""
        rows, count = self._rows(sites), self.coefficients.size
        normal, right = np.zeros((count, count)), np.zeros(count)
        for k in np.array_split(np.arange(shares.size), shares.size // 1000 + 1):
            part = Linear(rows.gap[k] * shares[k], *(x[k] * shares[k, None] for x in rows[1:]))
            columns = self.units.columns(sites.x[k], sites.regime[k], part)
            normal += columns.T @ columns
            right -= part.gap @ columns
        # A unit that no row sees, as deep in the exit set, must stay small.
        sizes = np.sqrt(normal.diagonal() + 1e-6 * np.median(normal.diagonal())) + 1e-150
        normal /= sizes * sizes[:, None]
        for ridge in 10.0 ** np.arange(-12, 1):
            factor, failed = scipy.linalg.lapack.dpotrf(normal + ridge * np.eye(count))
            if not failed:
                move = scipy.linalg.cho_solve((factor, False), right / sizes, check_finite=False)
                self.coefficients = self.coefficients + (move / sizes).reshape(self.regimes, -1)
                return

    def _add(self, centres: np.ndarray, sharpness: np.ndarray) -> None:
        old = self.units
        parts = np.vstack([old.centres, centres]), np.vstack([old.sharpness, sharpness])
        self.units = Units(self.equations, old.warps, *parts)
        self.coefficients = np.pad(self.coefficients, [(0, 0), (0, len(centres))])

    def _add_shares(self, centres: np.ndarray, widths: np.ndarray) -> None:
        corners = self.region.corners
        assert corners is not None
        spans = np.ptp(corners, axis=0)
        self._add(corners[0] + centres * spans, (widths * spans) ** -2)

    def _add_even(self, count: int, rng: np.random.Generator) -> None:
        states = self.equations.count
        spacing = count ** (-1 / states)
        centres = even_points(count, states, rng) * (1 + 2 * spacing) - spacing
        widths = np.full(centres.shape, OVERLAP[states] * spacing * (1 + 2 * spacing))
        # Wider units carry the slow part of the error, on which rounding would tell first.
        broad = even_points(count // 12, states, rng)
        centres = np.vstack([centres, broad])
        widths = np.vstack([widths, spacing * 3 ** rng.uniform(1, 2.5, broad.shape)])
        self._add_shares(centres, widths)

    def _add_lone(self, x: np.ndarray) -> None:
        """With many states, units of one state each."""
        y, states = warped(self.region.warps, x)[0], self.equations.count
        each = int(np.clip(800 // (states * self.regimes), 3, 20))
        low, high = np.quantile(y, [0.002, 0.998], axis=0)
        centres = np.linspace(low, high, each).T
        own = np.eye(states).repeat(each, axis=0)
        widths = 1.5 * (centres[:, 1] - centres[:, 0]) + 1e-9
        self._add(own * centres.reshape(-1, 1), own / widths**2)
        self._add(*np.zeros((2, 1, states)))

    def _refined(
        self, sites: Sites, seen: Sites, gaps: np.ndarray, count: int, rng: np.random.Generator
    ) -> Sites:
        """Adds units where gaps are left among the points seen, and returns rows for them."""
        region, states = self.region, self.equations.count
        shares, chances = region.shares(seen.x), np.abs(gaps) ** 1.5 + 1e-300
        picks = np.searchsorted(chances.cumsum() / chances.sum(), (np.arange(count) + 0.5) / count)
        blur = self._spacing(shares, shares[picks], 4 * self.regimes)[:, None]
        centres = shares[picks] + blur * rng.standard_normal((count, states))
        assert region.corners is not None
        old = (self.units.centres - region.corners[0]) / np.ptp(region.corners, axis=0)
        spacing = self._spacing(np.vstack([old, centres]), centres, 4 * states)[:, None]
        stretch = 4 ** (rng.random((count, 1)) ** 2) * 2 ** rng.uniform(-0.5, 0.5, centres.shape)
        self._add_shares(centres, widths := np.maximum(OVERLAP[states] * spacing * stretch, 1e-5))
        near = centres + widths * rng.standard_normal((ROWS_PER_UNIT + 1, count, states)) * 1.3
        near = near.reshape(-1, states)
        x, kind = region.placed(near.clip(0, 1), region.box), np.full(len(near), INSIDE)
        for axis, side in np.ndindex(states, 2):
            outside = near[:, axis] >= 1 if side else near[:, axis] <= 0
            x[outside, axis], kind[outside] = region.box[side, axis], 2 * axis + side
        kept = np.unique(x, axis=0, return_index=True)[1]
        return sites.plus(self._sites(x[kept], kind[kept]))

    def fit(self, watched: np.ndarray, weights: np.ndarray, rng: np.random.Generator) -> float:
        """Returns the last change of the correction, in the norm on these weighted points."""

        def norm(values: np.ndarray) -> float:
            return float(np.sqrt(((values * stays) ** 2 @ weights).mean()))

        stays = ~self.exits.everywhere(watched) if self.exits else 1
        budget, is_cloud = BUDGETS[min(self.equations.count, 3)], self.region.is_cloud
        first, more = (max(x // self.regimes, x // 4) for x in budget[:2])
        first = min(first, MOST_WEIGHTS // self.regimes // 2)
        sites = self._drawn(ROWS_PER_UNIT * first, rng)
        if not (sites.kind == INSIDE).any():
            return 0.0
        surveyed = budget.survey // self.regimes
        survey = self._drawn(first if is_cloud else surveyed, rng)
        self.edge = np.array([survey.x, survey.beyond])[:, survey.kind == EDGE]
        self.edge_regimes = survey.regime[survey.kind == EDGE]
        sizes = np.abs(survey.candidate.value)
        self.size = float(np.median(sizes) + 1e-3 * norm(self.candidate(watched, 0).value)) or 1.0
        best = np.linalg.norm(self._rows(survey).gap) * (0.7 if is_cloud else 1)
        kept, found, changes = (self.units, self.coefficients), np.zeros(1), [np.inf]
        if is_cloud:
            self._add_lone(sites.x)
        else:
            self._add_even(first, rng)
        for level in range(1 + budget.levels * (not is_cloud)):
            shares, last = self._shares_of_rows(sites), found
            for _ in range(1 if self.is_linear else 8):
                self._step(sites, shares)
                before, found = found, self(watched, 0).value
                if norm(found - before) < NEWTON * norm(found):
                    break
            changes.append(norm(found - last))
            gaps = self._rows(survey).gap
            if (left := np.linalg.norm(gaps)) < 1.5 * best or not is_cloud and not len(kept[0]):
                best, kept = min(left, best), (self.units, self.coefficients)
            if left / np.sqrt(gaps.size) * self.size < SETTLED / 10 * norm(found) and level:
                break
            if max(changes[-2:]) < SETTLED * norm(found) or is_cloud or level == budget.levels:
                break
            if self.coefficients.size + more * self.regimes > MOST_WEIGHTS:
                break
            gaps = np.append(gaps, self._rows(sites).gap * shares)
            sites = self._refined(sites, survey.plus(sites), gaps, more, rng)
        self.units, self.coefficients = kept
        return 0.0 if is_cloud else changes[-1]
