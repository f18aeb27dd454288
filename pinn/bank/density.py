"""The bank's stationary density for a unit flow of entrants.

    g = tanh(2 max(level, 0)) exp(network)

So g is non-negative and vanishes where banks exit. Banks that grow into e_max pile up there; a
second output gives that mass, as a thin cell along the wall.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...models import bank
from ...models.parameters import Values
from ..core.jets import Jet
from ..core.network import Network, Tape, Weights
from .points import wall_thickness
from .value import FEATURES, Site, ValueModel


class Densities(NamedTuple):
    level: Jet
    interior: Jet
    wall: Jet
    """Mass per unit of z at e_max; meaningful only there."""

    def at(self, k: slice) -> "Densities":
        return Densities(*(x.at(k) for x in self))


def shedding_point(p: Values, r_l: Tensor, site: Site) -> tuple[Jet, Jet]:
    """Distance from, and direction to, the point where the wall's drift turns inward.

    The wall sheds its mass there. Around such a source, z scales as the cube root of e.
    """
    thickness, drift_slope = wall_thickness(p), 2 * p.r * p.e_max / (p.z_max - p.z_min)
    wall_drift = bank.drift_e(p, site.e * 0 + p.e_max, site.z, r_l)
    along = wall_drift * (0.55 * (p.sigma**2 * drift_slope**2 * thickness) ** (-1 / 3))
    distance = (((p.e_max - site.e) / thickness + 1) ** (2 / 3) + along * along) ** 0.5
    return distance, along / distance


def z_flux(p: Values, drift_z: Jet, density: Jet) -> Tensor:
    return drift_z.value * density.value - p.sigma**2 / 2 * density.first[1]


def z_inflow(p: Values, drift_z: Jet, density: Jet) -> Tensor:
    return p.sigma**2 / 2 * density.second[0] - (drift_z * density).first[1]


def defects(name: str, p: Values, site: Site, at: Densities) -> dict[str, Tensor]:
    """The mass that the densities leave unaccounted for, per unit of area or of an edge."""
    g, drift_e = at.interior, site.drift_e.value

    if name == "kfe":
        entry = bank.entrant_density(p, site.e.value, site.z.value)
        return {name: z_inflow(p, site.drift_z, g) - (site.drift_e * g).first[0] + entry}
    if name == "kfe_wall":
        leaving = (-drift_e).clamp(min=0)
        released = leaving * at.wall.value / wall_thickness(p)
        return {
            name: z_inflow(p, site.drift_z, at.wall) + drift_e.clamp(min=0) * g.value - released,
            "kfe_inflow": released - leaving * g.value,
        }
    if name == "kfe_floor":
        return {name: -drift_e.clamp(min=0) * g.value}
    outward = (site.z.value - (p.z_min + p.z_max) / 2).sign()
    return {name: outward * z_flux(p, site.drift_z, at.wall if name == "kfe_corners" else g)}


class DensityModel:
    """The density network, on top of the value's."""

    def __init__(self, value: ValueModel) -> None:
        self.value, self.recipe = value, value.recipe
        size = self.recipe.size
        self.network = Network("density", FEATURES + 5, 2, size.depth, size.width + 4)

    def features(self, weights: Weights, site: Site) -> list[Jet]:
        """The value's inputs, and shapes that follow the edge of entry, the cap and the wall."""
        p, r_l = self.value.prices(weights)
        past_entry = site.e / p.e_bar - 1
        slack = (site.e * p.phi / bank.desired_loans(p, site.z, r_l)).log()
        distance, direction = shedding_point(p, r_l, site)
        return [
            *site.features,
            (past_entry.positive_part() * 3).tanh(),
            (past_entry * 30).asinh() * 0.3,
            (slack * 12).softplus().asinh() * 0.5,
            distance.log() * 0.7 - 1,
            direction,
        ]

    def on_level(self, weights: Weights, level: Jet, features: list[Jet], tape: Tape) -> Densities:
        p = self.recipe.model
        interior, wall = self.network(weights, features, tape)
        envelope = (level.positive_part() * 2).tanh() * (
            weights["staying"] / (p.r * (p.z_max - p.z_min))
        )
        return Densities(
            level,
            envelope * interior.exp() * (7 / (p.e_max - p.e_min)),
            envelope * (wall - 3).exp(),
        )

    def at(self, weights: Weights, site: Site, tape: Tape = None) -> Densities:
        return self.on_level(
            weights, self.value.level(weights, site, tape), self.features(weights, site), tape
        )

    def staying_share(self, weights: Weights) -> Tensor:
        """The share of entrants who do not exit at once. It sets the scale of the density."""
        sizes, site = self.value.quadrature(weights, 24, entrants=True)(weights)
        shares = (
            bank.entrant_density(self.value.prices(weights)[0], site.e.value, site.z.value) * sizes
        )
        return (shares * (self.value.level(weights, site).value > 0)).sum() + 1e-9

    def moments(
        self, weights: Weights, pieces: int
    ) -> Callable[[Weights, Tape], dict[str, Tensor]]:
        """`loans` and `mass` for a unit flow of entrants, and the moments, by one quadrature."""
        rule = self.value.quadrature(weights, pieces, entrants=False)
        wall = self.value.geometry(weights).wall_quadrature(4 * pieces)
        wall_site = self.value.remembered(lambda trial: self.value.site(trial, wall, order=0))

        def compute(trial: Weights, tape: Tape) -> dict[str, Tensor]:
            (sizes, site), edge = rule(trial), wall_site(trial)
            masses = [
                sizes * self.at(trial, site, tape).interior.value,
                self.recipe.tensor(wall.size) * self.at(trial, edge, tape).wall.value,
            ]
            p, r_l = self.value.prices(trial)
            e, z = torch.cat([site.e.value, edge.e.value]), torch.cat([site.z.value, edge.z.value])
            return bank.moments(p, e, z, r_l, torch.cat(masses))

        return compute
