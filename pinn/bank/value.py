"""The bank's value function and exit boundary, as one network.

    v = e + e_max max(level, 0)^2

The network gives `level`, which crosses zero at the exit boundary. So v >= e, value matching and
smooth pasting hold by construction, and the boundary is as accurate as the network is. Read off
v - e instead, it would be only as accurate as the square root of v's error.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy.optimize import brentq
from torch import Tensor

from ...models import bank
from ...models.parameters import Values
from ..core.jets import Jet
from ..core.network import CHANGE, Network, Tape, Weights
from ..core.recipe import Recipe, to_numpy
from ..core.residuals import Residuals, Rows, beyond, mean_square_rows
from .points import Geometry, Points, joined, layer, wall_thickness

T = TypeVar("T")

FEATURES = 6
MARGIN = 0.03
"""The HJB is also trained this far into the exit region, to hold the boundary from both sides."""


class Site(NamedTuple):
    """All at a set of points that the networks' weights do not change."""

    e: Jet
    z: Jet
    features: list[Jet]
    drift_e: Jet
    drift_z: Jet
    gain: Tensor

    def at(self, k: slice | Tensor) -> "Site":
        e, z, features, drift_e, drift_z, gain = self
        features = [x.at(k) for x in features]
        return Site(e.at(k), z.at(k), features, drift_e.at(k), drift_z.at(k), gain[k])


def site_at(p: Values, r_l: Tensor, e: Jet, z: Jet) -> Site:
    payoff, drift_e = bank.flows(p, e, z, r_l)
    span = p.e_max - p.e_min
    features = [
        (e - p.e_min) * (2 / span) - 1,
        (z - p.z_max) * (4 / (p.z_max - p.z_min)) + 1,
        (e / (p.e_bar * p.e_max) ** 0.5).log(),
        ((payoff + drift_e) / (2 * layer(p, e, z, r_l)[0])).asinh() * 0.4 - 0.6,
        ((z - p.z_max) * ((6 * p.r) ** 0.5 / p.sigma)).exp(),
        ((p.e_max - e + wall_thickness(p)) / span).log() * 0.25,
    ]
    gain = bank.gain_from_staying(p, e.value, z.value, r_l)
    return Site(e, z, features, drift_e, bank.drift_z(p, z), gain)


class ValueModel:
    """The level network and the loan rate, with the rows that train them."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.network = Network("level", FEATURES, 1, recipe.size.depth, recipe.size.width)
        self.scalars = ["r_l", *recipe.unknowns.bounds]
        self._geometries: dict[tuple[float, ...], Geometry] = {}

    def prices(self, weights: Weights) -> tuple[Values, Tensor]:
        """The parameters and the loan rate, which stays between r and the most that is paid."""
        p = self.recipe.unknowns.values(self.recipe.model, weights)
        return p, p.r + (bank.highest_loan_rate(p) - p.r) * weights["r_l"].sigmoid()

    def geometry(self, weights: Weights) -> Geometry:
        """The last few are kept, since each takes a search for the break-even line."""
        unknowns, r_l = self.recipe.unknowns.floats(weights), self.prices(weights)[1].detach()
        if (key := (float(r_l), *unknowns.values())) not in self._geometries:
            if len(self._geometries) > 8:
                self._geometries.clear()
            self._geometries[key] = Geometry(self.recipe.model.substitute(**unknowns), key[0])
        return self._geometries[key]

    def site(self, weights: Weights, points: Points, order: int = 1, curved: int = 1) -> Site:
        states = self.recipe.states(points[:2], order, curved * order)
        return site_at(*self.prices(weights), *states)

    def remembered(self, compute: Callable[[Weights], T]) -> Callable[[Weights], T]:
        """`compute`, done again only when the learned scalars have changed."""
        known: dict[tuple[float, ...], T] = {}

        def recall(weights: Weights) -> T:
            if any(weights[name].requires_grad for name in self.scalars):
                return compute(weights)
            key = tuple(float(weights[name]) for name in self.scalars)
            if key not in known:
                if len(known) > 1:
                    known.popitem()
                known[key] = compute(weights)
            return known[key]

        return recall

    def carried(self, weights: Weights, points: Points) -> Callable[[Weights], Site]:
        """The site of points drawn at `weights`, as a function of the learned scalars."""
        origin = self.geometry(weights)

        def compute(trial: Weights) -> Site:
            # Autograd would not see the points move.
            geometry = origin if trial["r_l"].requires_grad else self.geometry(trial)
            return self.site(trial, geometry.carry(points, origin))

        return self.remembered(compute)

    def quadrature(
        self, weights: Weights, pieces: int, entrants: bool
    ) -> Callable[[Weights], tuple[Tensor, Site]]:
        """Sizes and site of a rule over the banks, or the entrants, who may stay."""

        def compute(trial: Weights) -> tuple[Tensor, Site]:
            at = weights if trial["r_l"].requires_grad else trial | {"level": weights["level"]}
            geometry = self.geometry(at)
            points = geometry.quadrature(
                geometry.p.e_bar if entrants else geometry.p.e_max, pieces, 4 * pieces
            )
            site = self.site(trial, points, order=0)
            with torch.no_grad():
                seen = self.site(at, points, order=0) if trial["r_l"].requires_grad else site
                kept = (self.level(at, seen).value > -3 * MARGIN).nonzero()[:, 0]
            return self.recipe.tensor(points.size)[kept], site.at(kept)

        return self.remembered(compute)

    def level(self, weights: Weights, site: Site, tape: Tape = None) -> Jet:
        level = self.network(weights, site.features, tape)[0]
        if "level" + CHANGE not in weights:
            return level
        # The rows hardly hold the level where banks exit, so there a correction could run wild.
        with torch.no_grad():
            trained = self.network({"level": weights["level"]}, site.features)[0]
        is_deep = trained.value < -MARGIN / 6
        return level.unstack(torch.where(is_deep, trained.stacked(), level.stacked()))

    def v(self, site: Site, level: Jet) -> Jet:
        return site.e + level.positive_part() * level * self.recipe.model.e_max

    def probe(
        self, weights: Weights, e: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The level and the gain from staying."""
        site = self.site(weights, Points(e, z, e), order=0)
        return to_numpy(self.level(weights, site).value), to_numpy(site.gain)

    def hjb(self, p: Values, site: Site, level: Jet, at_wall: bool = False) -> Tensor:
        """The complementarity condition, in units of e_max: the HJB holds, or banks exit."""
        surplus = level * level
        drift = site.drift_e.value
        gain, drift_e = site.gain, drift.clamp(max=0) if at_wall else drift
        flow = (
            (gain - (drift - drift_e)) / p.e_max
            + drift_e * surplus.first[0]
            + site.drift_z.value * surplus.first[1]
            + p.sigma**2 / 2 * surplus.second[0]
        )
        return torch.minimum(surplus.value - flow / p.r, (level.value + 2 * MARGIN).clamp(min=0))

    def entrant_surplus(
        self, weights: Weights, sizes: Tensor, site: Site, tape: Tape = None
    ) -> Tensor:
        """The integral of (v - e) psi."""
        p = self.prices(weights)[0]
        shares = bank.entrant_density(p, site.e.value, site.z.value) * sizes
        return p.e_max * (shares * self.level(weights, site, tape).value.clamp(min=0) ** 2).sum()

    def entry_gap(self, weights: Weights, surplus: Tensor) -> Tensor:
        """The entry condition, with m from market clearing.

        Loans per entrant come from the density, which trains in turn with the value. Between its
        turns they are taken to move in proportion to the entrants' surplus.
        """
        p, r_l = self.prices(weights)
        surplus = surplus + 1e-12
        m = bank.loan_demand(p, r_l) / (weights["loans_per_surplus"] * surplus)
        return bank.entry_gap(p, surplus + bank.mean_entrant_equity(p), m)

    def entry_scale(self, surplus: Tensor) -> Tensor:
        """Turns the entry gap into the relative change of the surplus that would close it."""
        return 1 / (surplus + 1 / self.recipe.model.beta_M + 1e-4 * self.recipe.model.e_bar)

    def myopic_rate(self, weights: Weights) -> float:
        """The weight "r_l" at which entry would balance if banks expected today's gain for ever."""

        def gap(rate: float) -> float:
            trial = weights | {"r_l": self.recipe.tensor(rate)}
            geometry = self.geometry(trial)
            p, (e, z, size) = geometry.p, geometry.quadrature(geometry.p.e_bar, 8, 32)
            gain = np.maximum(bank.gain_from_staying(p, e, z, geometry.r_l), 0)
            surplus = (gain / p.r * bank.entrant_density(p, e, z) * size).sum()
            # A start at which almost nobody stays would leave the networks nothing to learn from.
            return min(
                float(self.entry_gap(trial, self.recipe.tensor(surplus))), surplus - 0.01 * p.e_bar
            )

        return brentq(gap, -12, 4, xtol=1e-3) if gap(-12) < 0 < gap(4) else 4.0 * np.sign(-gap(4))

    def first_guess(self, weights: Weights, rng: np.random.Generator) -> Residuals:
        """Start from the myopic rule: stay while the gain is positive."""
        points = self.geometry(weights).interior(
            self.recipe.size.points // 2, rng, lambda e, z: e > 0
        )
        site, p = self.site(weights, points, order=0), self.prices(weights)[0]
        target = (site.gain / (p.r * p.e_max)).asinh() * 0.7
        return lambda trial, tape: Rows(
            {"guess": mean_square_rows(self.level(trial, site, tape).value - target)}
        )

    def problem(self, weights: Weights, rng: np.random.Generator, count: int) -> Residuals:
        """The HJB and its boundary conditions."""
        geometry = self.geometry(weights)
        box = geometry.p

        def stays(e: np.ndarray, z: np.ndarray) -> np.ndarray:
            return self.probe(weights, e, z)[0] > -MARGIN

        def exits_wrongly(e: np.ndarray, z: np.ndarray) -> np.ndarray:
            level, gain = self.probe(weights, e, z)
            return (level < -MARGIN) & (gain > 0)

        def shrinks_to_floor(e: np.ndarray, z: np.ndarray) -> np.ndarray:
            return bank.drift_e(box, e, z, geometry.r_l) < 0

        edge = max(count // 16, 8)
        points = {
            "hjb": geometry.interior(count, rng, stays),
            "wall": geometry.e_edge(box.e_max, edge, rng, stays),
            "top": geometry.z_edge(box.z_max, edge, rng, stays),
            "bottom": geometry.z_edge(box.z_min, edge // 2, rng, stays),
            "floor": geometry.e_edge(box.e_min, edge // 2, rng, shrinks_to_floor),
            "missed": geometry.interior(count // 32, rng, exits_wrongly),
        }
        everywhere, spans = joined(points)
        carried = self.carried(weights, everywhere)

        def rows(trial: Weights, tape: Tape) -> Rows:
            p, site = self.prices(trial)[0], carried(trial)
            level, bare = self.level(trial, site, tape), site._replace(features=[])
            blocks = [
                self._block(name, p, bare.at(span), level.at(span))
                for name, span in spans.items()
                if span.stop > span.start
            ]
            return Rows({"value": torch.cat(blocks) / count**0.5} if blocks else {})

        return rows

    def entry_problem(self, weights: Weights, pieces: int) -> Residuals:
        """The entry condition, as a relative gap in the entrants' surplus."""
        rule = self.quadrature(weights, pieces, entrants=True)
        surplus = self.entrant_surplus(weights, *rule(weights))
        scale = self.entry_scale(surplus)
        postponed = beyond(self.entry_gap(weights, surplus) * scale, 0.08)

        def rows(trial: Weights, tape: Tape) -> Rows:
            gap = self.entry_gap(trial, self.entrant_surplus(trial, *rule(trial), tape))
            return Rows({}, {"entry": 0.05 * (gap * scale - postponed)})

        return rows

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The mean size of the HJB's residual over the box, in units of e_max."""
        points = self.geometry(weights).interior(40_000, rng, lambda e, z: e > 0)
        site = self.site(weights, points)
        level = self.level(weights, site)
        holds = self.hjb(self.prices(weights)[0], site, level)
        residual = torch.where(
            level.value > 0,
            holds,
            site.gain.clamp(min=0) / (self.recipe.model.r * self.recipe.model.e_max),
        )
        return {"hjb": float(np.average(to_numpy(residual.abs()), weights=points.size))}

    def _block(self, name: str, p: Values, site: Site, level: Jet) -> Tensor:
        if name in ("hjb", "wall"):
            return self.hjb(p, site, level, at_wall=name == "wall")
        if name in ("top", "bottom"):
            return 2 * level.value.clamp(min=0) * level.first[1] * p.sigma / (2 * p.r) ** 0.5
        if name == "floor":
            # Nothing else holds the level down this deep in the exit region.
            return (level.value + 8 * MARGIN * (site.gain < 0)).clamp(min=0)
        return (-level.value).clamp(min=0)
