"""The rows of the forward equation, as a first-order system in each regime.

    u = diffusion g,    J = drift g - u_x,    J_x = entry - death g + switches' g.

u and the flux J are continuous where g is not, and no coefficient is differentiated. The sum of the
fluxes is an output of its own, so that no error leaks across a barrier that mass seldom crosses.
With no entry that sum is zero. The output is then the distribution function, which ends at one.

In a cell, g is constant, and only the balance of its mass is imposed.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .landings import Landings
from .motion import Motion
from .pieces import Pieces
from .rows import Rows, Term
from .sample import Sample

DEEPEST = 330.0
"""In factors of e. A deeper valley of g is weighted as if it were this deep."""
NEGLIGIBLE = 1e-12
"""A share of the mass that no valley need be resolved for."""


Returning = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Sent(NamedTuple):
    """For each jump, and then each impulse."""

    outcomes: Sequence[Callable[[Pieces], Landings]]
    """Where it lands, on any pieces."""
    rates: Sequence[np.ndarray]
    """Of each jump."""
    impulses: Sequence[np.ndarray]
    """For each impulse, the points at which those who stop make it."""
    stops_on_edges: np.ndarray
    """Whether those who land on each edge stop there, even if no path comes there otherwise."""


class Flow(NamedTuple):
    """How mass moves, at the points of a sample. Each array's last axis is for the regimes."""

    sample: Sample
    motion: Motion
    span: np.ndarray
    """The distance over which the model's functions change."""
    integrands: Sequence[np.ndarray]
    """Of the moments. The density matters most where they are large."""
    death: np.ndarray
    entry: np.ndarray
    """The density of the flow of entrants."""
    arrivals: np.ndarray
    """The flow of those who enter at a point, by edge."""
    exits: np.ndarray
    """By piece, whether all exit there."""
    absorbs: Sequence[np.ndarray]
    """For each side of the pieces, whether paths reach it and stop."""
    pushed: np.ndarray | bool = False
    """By piece, whether all are pushed across it at once."""
    sent: Sent | None = None
    """The mass that jumps, and the impulses among the `exits`."""
    returning: Returning | None = None
    """What comes back of that mass, for any output layers: more of `entry`, and of `arrivals`."""


class Cells(NamedTuple):
    """Short intervals around the points at which g may be infinite, or have an atom."""

    centres: np.ndarray
    borders: np.ndarray
    """(cells, 2)."""


class Outputs(NamedTuple):
    """Matrices that give each quantity, in each regime, from the networks' outputs."""

    g: np.ndarray
    u: np.ndarray
    flux: np.ndarray
    total: np.ndarray
    """The last output alone."""
    has_entry: bool

    @classmethod
    def of(cls, count: int, is_noisy: bool, has_entry: bool) -> "Outputs":
        """For so many regimes."""
        outputs = np.eye((2 + is_noisy) * count)
        g, u = outputs[:count], outputs[count : 2 * count] * is_noisy
        own, total = outputs[-count:-1], outputs[-1]
        return cls(g, u, np.vstack([own, total * has_entry - own.sum(axis=0)]), total, has_entry)


def _factors(*by_order: np.ndarray | float) -> np.ndarray:
    """From those of the outputs and of their first derivatives."""
    return np.stack(np.broadcast_arrays(*by_order, 0.0, 0.0)[:3], axis=-2)


class Forward:
    def __init__(
        self, flow: Flow, outputs: Outputs, cells: Cells, has_mass: np.ndarray, g: np.ndarray
    ) -> None:
        """`has_mass` is by piece and regime. From `g`, the present density, come the weights."""
        self.flow, self.sample, self.motion = flow, flow.sample, flow.motion
        self.outputs, self.cells, self.g = outputs, cells, np.abs(g)
        pieces, self.lengths = self.sample.pieces, self.sample.lengths[..., None]
        self.cell_pieces = pieces.locate(cells.borders.mean(axis=1))
        self.is_cell = np.isin(np.arange(pieces.size), self.cell_pieces)
        self.is_stopped = flow.exits.copy()
        for side in (x for x in (0, 1) if self.is_cell[-x]):
            self.is_stopped[-side] |= flow.absorbs[side][-side]
        self.is_pushed = flow.pushed + np.zeros(self.is_stopped.shape, bool)
        self.is_empty = self.is_stopped | ~has_mass
        self.has_entry = outputs.has_entry
        self.weights = self.sample.weights[..., None]
        self.inflow = float(np.nansum(self.weights * self.flow.entry) + self.flow.arrivals.sum())
        self.mass = float((self.weights * self.g).sum()) if self.has_entry else 1.0
        _, drift, diffusion, _, switches = self.motion
        self.leaving = self.flow.death - np.diagonal(switches, axis1=-2, axis2=-1)
        turning = self.leaving + diffusion / flow.span**2
        reach = diffusion / (np.sqrt(drift**2 + 4 * diffusion * turning) + 1e-300)
        self.reach = np.maximum(self.lengths, np.minimum(reach, flow.span)).max(
            axis=2, keepdims=True
        )
        """How far an error in g is carried."""
        speeds = np.abs(drift) + diffusion / self.reach + self.leaving * self.reach
        self.speed = speeds.max(axis=2, keepdims=True)

    @cached_property
    def growth(self) -> np.ndarray:
        """How much more than usual each piece's mass adds to the moment that it matters most to."""
        masses, found = self.weights * self.g, np.ones(self.sample.pieces.size)
        for values in (self.sample.x[..., None], *self.flow.integrands):
            sizes = np.nan_to_num(np.abs(values), posinf=0)
            own = sizes * self.lengths / self.reach
            if usual := (masses * sizes).sum():
                found = np.maximum(found, own[:, 1:-1].max(axis=(1, 2)) * masses.sum() / usual)
        return found[:, None, None]

    @cached_property
    def valleys(self) -> tuple[np.ndarray, np.ndarray]:
        """With no entry: the flux that would change the mass on one side of each piece by as much
        as all of it; and the factors of e that g spans on the piece, if that matters.

        This needs only the order of magnitude of g. With one regime, u is exp(integral of drift /
        diffusion). Several are averaged, and their switches count as more diffusion.
        """
        _, drift, diffusion, _, switches = self.motion
        rate = self.leaving.max(axis=2, keepdims=True) + 1e-300
        shares = np.linalg.pinv(switches.mT / rate[..., None] + 1).sum(axis=-1).clip(0)
        mean = (shares * drift).sum(axis=2, keepdims=True)
        spread = diffusion + (drift - mean) ** 2 / rate * (drift.shape[2] > 1)
        spread = (shares * spread).sum(axis=2, keepdims=True)
        is_open = (spread > 0) & ~(self.is_empty.all(axis=1) | self.is_cell)[:, None, None]
        rises = np.where(is_open, self.weights * mean / spread, 0).clip(-1e6, 1e6)
        log_g = np.where(is_open, rises.cumsum().reshape(rises.shape) - np.log(spread), -np.inf)
        masses = logsumexp(log_g + np.log(self.weights), axis=(1, 2))
        below, above = (np.logaddexp.accumulate(masses[::way])[::way] for way in (1, -1))
        lesser = np.minimum(np.append(-np.inf, below[:-1]), np.append(above[1:], -np.inf))
        narrowest = (log_g + np.log(self.speed))[:, 1:-1].min(axis=(1, 2))
        matters = (lesser > below[-1] + np.log(NEGLIGIBLE)) & np.isfinite(narrowest)
        least = np.log(self.speed / self.reach).min(axis=(1, 2)) - DEEPEST
        flux = np.where(matters, np.exp(np.maximum(narrowest - lesser, least)), np.inf)
        matters = np.pad(matters, 1)[:-2] | matters | np.pad(matters, 1)[2:]
        folds = np.nan_to_num(np.ptp(log_g[:, 1:-1], axis=(1, 2)), posinf=0)
        return flux[:, None, None], folds * (matters | (masses > below[-1] + np.log(NEGLIGIBLE)))

    @cached_property
    def flux(self) -> np.ndarray:
        """On each piece, the error in the flux that would cause a relative error of one."""
        local = self.mass / self.growth * (self.speed / self.reach)[:, 1:-1].mean(axis=1)[:, None]
        if not self.has_entry:
            return np.minimum(np.where(local > 0, local, np.inf), self.valleys[0])
        narrowest = (self.g.sum(axis=2, keepdims=True) * self.speed)[:, 1:-1].min(axis=1)[:, None]
        return np.minimum(
            np.where(local > 0, local, np.inf),
            np.maximum(narrowest, self.inflow),
        )

    @cached_property
    def _of_balance(self) -> np.ndarray:
        """The same for mass that is made or lost in each regime; and last, in all together."""
        turnover = self.mass / self.growth * self.leaving[:, 1:-1].max(axis=1)[:, None]
        found = np.minimum(self.flux, np.where(turnover > 0, turnover, np.inf))
        found[..., -1:] = self.inflow / self.growth if self.has_entry else 1.0
        return found

    def _summed(self, rows: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        """The last regime's row becomes the sum of all, wherever all are kept."""
        rows, axis = rows.copy(), is_kept.ndim - 1
        is_all = is_kept.all(axis=axis)
        rows[is_all, -1] = rows[is_all].sum(axis=1)
        return rows

    def inside(self) -> Rows:
        (g, u, flux, total, _), (_, drift, diffusion, _, switches) = self.outputs, self.motion
        shape, lengths = drift.shape, self.lengths
        is_cell, is_empty = self.is_cell[:, None, None], self.is_empty[:, None]
        is_kept = np.broadcast_to(~is_empty, shape)
        of_g = lengths / (self.mass or 1.0) * self.growth

        def either(test: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.where(np.broadcast_to(test, shape)[..., None, None], one, other)

        law = _factors(flux - drift[..., None] * g, u)
        law = either(is_empty, _factors(g), either(is_cell, _factors(0.0, g), law))
        of_law = np.where(is_cell, of_g * lengths, lengths / self.reach / self.flux)
        balance = _factors(self.flow.death[..., None] * g - switches.mT @ g, flux)
        balance = self._summed(either(is_empty, _factors(flux), balance), is_kept)
        source = self._summed(np.where(is_empty, 0, -self.flow.entry), is_kept)
        # The switches cancel in the sum, but for rounding.
        is_all = np.asarray(is_kept.all(axis=2))
        balance[is_all, -1, 0] = self.flow.death[is_all] @ g
        of_balance = np.where(is_empty, 1, lengths) / self._of_balance
        found = [
            (law, np.zeros(shape), np.where(is_empty, of_g, of_law)),
            (balance, source, of_balance),
        ]
        if not self.has_entry:
            # The last regime's balance follows from the others.
            last = np.zeros(shape, bool)
            last[..., -1] = True
            found[1] = (
                balance,
                source,
                np.where(last & ~is_all[..., None], 1 / self.flux, of_balance),
            )
            found[1][2][..., -1] *= np.where(is_all, 0, np.where(is_empty, 1, lengths)[..., -1])
            cumulated = np.broadcast_to(
                _factors(-g.sum(axis=0), total), (*shape[:2], 1, 3, total.size)
            )
            found.append((cumulated, np.zeros((*shape[:2], 1)), lengths))
        if u.any():
            product = _factors(u - np.where(is_cell | is_empty, 0, diffusion)[..., None] * g)
            found.append((product, np.zeros(shape), 1 / self.reach / self.flux + np.zeros(shape)))
        factors, offset, weights = (np.concatenate(x, axis=2) for x in zip(*found, strict=True))
        weights = weights * np.sqrt(self.sample.shares)[:, None]
        term = Term(self.sample.reading, factors.reshape(-1, *factors.shape[2:]))

        def far(output: np.ndarray) -> np.ndarray:
            assert self.flow.returning
            entry, own = self.flow.returning(output)[0], np.zeros(offset.shape)
            own[..., shape[2] : 2 * shape[2]] = self._summed(np.where(is_empty, 0, -entry), is_kept)
            return own.reshape(-1, offset.shape[2])

        rows = Rows(offset.reshape(-1, offset.shape[2]), [term], far=self.flow.returning and far)
        return rows.times(weights.reshape(-1, offset.shape[2]))

    def _closure(self, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What ties each cell to the piece on one side: factors on the two, and weights.

        With no flux, the mass within a distance d of the centre goes like d^power, where power =
        drift d / diffusion - (the diffusion's own power) + 1. That gives g on the cell's edge. With
        no noise, mass that leaves the cell does so at the cell's density.
        """
        (g, u, flux, *_), k, away = self.outputs, self.cell_pieces, 2 * side - 1
        edge, inner = np.s_[k, -side], np.s_[k, away * -(self.sample.x.shape[1] // 4) - side]
        d, nearer = (
            np.abs(self.sample.x[at] - self.cells.centres)[:, None] for at in (edge, inner)
        )
        drift, diffusion = self.motion.drift[edge], self.motion.diffusion[edge]
        order = np.log(diffusion / self.motion.diffusion[inner]) / np.log(d / nearer)
        held = np.fmax(away * drift * d + (1 - order) * diffusion, 0)
        is_noisy = (diffusion > 0)[..., None]
        beside = np.where(is_noisy, u, flux)
        own = -np.where(is_noisy, held[..., None], drift[..., None]) * g
        other = (k + away).clip(0, self.is_cell.size - 1)
        weights = np.where(diffusion > 0, 1 / self.reach[other, side - 1], away * drift > 0)
        # What drifts onto a barrier is pushed back at once.
        weights = weights * (self.is_pushed[other] <= self.is_pushed[k])
        return _factors(beside), _factors(own), weights * ~self.is_empty[k] / self.flux[other, 0]

    def edges(self) -> list[Rows]:
        """u is continuous, and the flux rises by what enters. Beyond an end both are zero."""
        (_, u, flux, total, _), size = self.outputs, self.is_cell.size
        below, above = np.arange(-1, size).clip(0), np.arange(size + 1).clip(0, size - 1)
        has_below, has_above = (np.arange(size + 1) != x for x in (0, size))
        sides = self.sample.on_side(1)(below), self.sample.on_side(0)(above)

        def jump(matrix: np.ndarray, offset: np.ndarray, counts: tuple[np.ndarray, ...]) -> Rows:
            terms = [
                Term(at, _factors(sign * has[..., None] * matrix))
                for at, sign, has in zip(sides, (-1, 1), counts, strict=True)
            ]
            return Rows(offset, terms)

        lives = tuple(
            has[:, None] & ~self.is_stopped[k]
            for has, k in ((has_below, below), (has_above, above))
        )
        takes = [
            live & (self.flow.absorbs[1 - side][k] | (has[:, None] & self.is_stopped[other]))
            for side, (live, k, has, other) in enumerate(
                zip(lives, (below, above), (has_above, has_below), (above, below), strict=True)
            )
        ]
        moves = [self.motion.at(below, -1), self.motion.at(above, 0)]
        takes = [
            x & ((own.diffusion > 0) | (way * own.drift > 0))
            for x, own, way in zip(takes, moves, (1, -1), strict=True)
        ]
        feeds = tuple(live & ~x for live, x in zip(lives, takes, strict=True))
        arriving = np.where(takes[0] | takes[1], 0, self.flow.arrivals)
        balance = jump(flux, -arriving, feeds)
        is_kept = (feeds[0] == has_below[:, None]) & (feeds[1] == has_above[:, None])

        def far(output: np.ndarray) -> np.ndarray:
            assert self.flow.returning
            arrivals = self.flow.returning(output)[1]
            return self._summed(np.where(takes[0] | takes[1], 0, -arrivals), is_kept)

        balance = Rows(
            self._summed(balance.offset, is_kept),
            [Term(at, self._summed(x, is_kept)) for at, x in balance.terms],
            far=self.flow.returning and far,
        )
        of_flux = 1 / np.minimum(self.flux[below, 0], self.flux[above, 0])
        weights = 1 / np.minimum(self._of_balance[below, 0], self._of_balance[above, 0])
        if not self.has_entry:
            weights[:, -1:] = of_flux
        found = [balance.times(weights)]
        if not self.has_entry:
            offset = 1.0 * ~has_above[:, None]
            found.append(jump(total[None], offset, (has_below[:, None], has_above[:, None])))
        if u.any():
            of_u = of_flux / np.minimum(self.reach[below, -1], self.reach[above, 0])
            is_plain = (has_below & has_above & ~self.is_cell[below] & ~self.is_cell[above])[
                :, None
            ]
            # On a barrier, u is the speed of the push, which the flux leaves free.
            is_pushed = self.is_pushed
            is_joined = is_plain & feeds[0] & feeds[1] & (is_pushed[below] == is_pushed[above])
            zero, none = np.zeros(is_kept.shape), np.zeros(is_kept.shape, bool)
            found.append(jump(u, zero, (is_joined | takes[0], is_joined)).times(of_u))
            found.append(jump(u, zero, (none, takes[1])).times(of_u))
        for side in (0, 1):
            beside, own, weights = self._closure(side)
            k, other = self.cell_pieces, self.cell_pieces + 2 * side - 1
            inside = (other >= 0) & (other < size)
            terms = [
                Term(self.sample.on_side(1 - side)(other[inside]), beside[inside]),
                Term(self.sample.on_side(side)(k[inside]), own[inside]),
            ]
            found.append(Rows(0 * weights[inside], terms).times(weights[inside]))
        return found

    def rows(self) -> list[Rows]:
        return [self.inside(), *self.edges()]
