"""The rows that train the bank's density: the KFE at points, and in weak form.

Banks live for decades, so a pointwise residual that is tiny but of one sign adds up to several
percent of the mass. The weak rows sum the residual against smooth test functions.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.parameters import Values
from ..core.jets import Jet
from ..core.network import Tape, Weights
from ..core.recipe import thin_out, to_numpy
from ..core.residuals import Residuals, Rows, nothing
from .density import DensityModel, defects, shedding_point
from .points import Points

CANDIDATES = 3
"""Points drawn for each that is kept."""
WEAK_WEIGHT = 10.0


class _Block(NamedTuple):
    points: Points
    level: Jet
    scale: Tensor
    """Turns defects into rows."""
    tests: Tensor
    """Turns those rows into weak ones."""


def _draw(
    density: DensityModel, weights: Weights, rng: np.random.Generator, count: int
) -> dict[str, Points]:
    geometry = density.value.geometry(weights)
    p, edge = geometry.p, max(count // 16, 8)

    def stays(e: np.ndarray, z: np.ndarray) -> np.ndarray:
        return density.value.probe(weights, e, z)[0] > 0

    corners = Points(np.full(2, p.e_max), np.array([p.z_min, p.z_max]), np.ones(2))
    points = {
        "kfe": geometry.interior(count, rng, stays),
        "kfe_wall": geometry.e_edge(p.e_max, 2 * edge, rng, stays),
        "kfe_top": geometry.z_edge(p.z_max, edge, rng, stays),
        "kfe_bottom": geometry.z_edge(p.z_min, edge // 2, rng, stays),
        "kfe_floor": geometry.e_edge(p.e_min, edge // 2, rng, stays),
        "kfe_corners": corners.where(stays(corners.e, corners.z)),
    }
    return {name: each for name, each in points.items() if each.e.size}


def _bumps(p: Values, points: Points) -> np.ndarray:
    """A smooth partition of the box, and a constant."""
    z_share = (points.z - p.z_min) / (p.z_max - p.z_min)
    e_share = np.log1p(points.e / p.e_bar) / np.log1p(p.e_max / p.e_bar)
    z_bumps, e_bumps = (
        np.exp(-((share * count - np.arange(count + 1)[:, None]) ** 2) / 1.2) / 1.94
        for share, count in ((z_share, 12), (e_share, 6))
    )
    return np.vstack(
        [(z_bumps[:, None] * e_bumps).reshape(-1, points.e.size), np.full(points.e.size, 0.5)]
    )


def _block(
    density: DensityModel,
    weights: Weights,
    rng: np.random.Generator,
    name: str,
    points: Points,
    count: int,
) -> _Block:
    """Weigh the candidates, and keep more of those whose residual is large."""
    (p, r_l), tensor = density.value.prices(weights), density.recipe.tensor
    site = density.value.site(weights, points)
    at = density.at(weights, site)
    # A row is about the mass that its cell loses, times how long that mass would have stayed.
    cell = points.size**0.75 * points.size.mean() ** 0.25 * count**0.5
    scale = tensor({"kfe": cell, "kfe_corners": 3.0}.get(name, 0.3 * cell)) * (0.3 + at.level.value)
    errors = to_numpy((torch.stack(list(defects(name, p, site, at).values())) * scale).abs().sum(0))
    keep, chance = thin_out(errors, 1 if name == "kfe_corners" else CANDIDATES, rng)
    if name in ("kfe", "kfe_wall"):
        # No smooth function meets the KFE where the wall sheds its mass; the weak rows do there.
        scale = scale / (1 + 40 / shedding_point(p, r_l, site)[0].value ** 2)
    points = points._replace(size=points.size / chance).where(keep)
    level, scale = (
        at.level.unstack(at.level.stacked()[:, keep]),
        (scale / tensor(chance**0.5))[keep],
    )
    tests = tensor(_bumps(density.recipe.model, points) * points.size) * (
        level.value * WEAK_WEIGHT / scale
    )
    return _Block(points, level, scale / weights["staying"], tests)


def problem(
    density: DensityModel, weights: Weights, rng: np.random.Generator, count: int, joint: bool
) -> Residuals:
    """The KFE's rows. Unless `joint`, the value's network and the scalars are held fixed."""
    value, drawn = density.value, _draw(density, weights, rng, CANDIDATES * count)
    if not drawn:
        return nothing
    blocks = {
        name: _block(density, weights, rng, name, each, CANDIDATES * count)
        for name, each in drawn.items()
    }
    sites = value.sites(weights, {name: block.points for name, block in blocks.items()})
    features = value.remembered(
        lambda trial: {n: density.features(trial, s) for n, s in sites(trial).items()}
    )

    def rows(trial: Weights, tape: Tape) -> Rows:
        p, found = value.prices(trial)[0], Rows({})
        for name, site in sites(trial).items():
            block = blocks[name]
            level = value.level(trial, site, tape) if joint else block.level
            at = density.on_level(trial, level, features(trial)[name], tape)
            for key, defect in defects(name, p, site, at).items():
                found.pointwise[key], found.tests[key] = defect * block.scale, block.tests
        return found

    return rows


def check(density: DensityModel, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
    """The mass that is lost or made, over that of the entrants who stay.

    `kfe` adds up its size at every point, `kfe_weak` in every bump, and `mass_balance` lets gains
    and losses cancel: it is entry less exit.
    """
    p, absolute, signed = density.value.prices(weights)[0], 0.0, torch.zeros(1)
    staying = density.staying_share(weights)
    for name, points in _draw(density, weights, rng, 60_000).items():
        site = density.value.site(weights, points)
        shares = density.recipe.tensor(points.size) / staying
        for defect in defects(name, p, site, density.at(weights, site)).values():
            absolute += float((defect * shares).abs().sum())
            signed = signed + torch.from_numpy(
                _bumps(density.recipe.model, points) @ to_numpy(defect * shares)
            )
    return {
        "kfe": absolute,
        "kfe_weak": float(signed[:-1].abs().sum()),
        "mass_balance": float(2 * signed[-1].abs()),
    }
