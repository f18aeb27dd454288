"""The rows that train the bank's density: the KFE at points, and in weak form.

Banks live for decades, so a pointwise residual that is tiny but of one sign adds up to several
percent of the mass. The weak rows sum the residual against smooth test functions.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...models.parameters import Values
from ..core.network import Tape, Weights
from ..core.recipe import thin_out, to_numpy
from ..core.residuals import Residuals, Rows, nothing
from .density import Densities, DensityModel, defects, shedding_point
from .points import Points, joined
from .value import Site

CANDIDATES = 3
"""Points drawn for each that is kept."""
WEAK_WEIGHT = 10.0


class _Block(NamedTuple):
    name: str
    kept: np.ndarray
    """Among the candidates of all blocks."""
    size: np.ndarray
    scale: Tensor
    """Turns defects into rows."""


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


def _thinned(
    name: str,
    prices: tuple[Values, Tensor],
    site: Site,
    at: Densities,
    size: np.ndarray,
    start: int,
    rng: np.random.Generator,
    count: int,
) -> dict[str, _Block]:
    """Weigh the candidates, and keep more of those whose residual is large: a block a defect."""
    tensor, found = site.gain.new_tensor, defects(name, prices[0], site, at)
    # A row is about the mass that its cell loses, times how long that mass would have stayed.
    cell = size**0.75 * size.mean() ** 0.25 * count**0.5
    scale = tensor({"kfe": cell, "kfe_corners": 3.0}.get(name, 0.3 * cell)) * (0.3 + at.level.value)
    errors = to_numpy((torch.stack(list(found.values())) * scale).abs().sum(0))
    keep, chance = thin_out(errors, 1 if name == "kfe_corners" else CANDIDATES, rng)
    if name in ("kfe", "kfe_wall"):
        # No smooth function meets the KFE where the wall sheds its mass; the weak rows do there.
        scale = scale / (1 + 40 / shedding_point(*prices, site)[0].value ** 2)
    scale = (scale / tensor(chance**0.5))[keep]
    return dict.fromkeys(
        found, _Block(name, start + np.flatnonzero(keep), (size / chance)[keep], scale)
    )


def problem(
    density: DensityModel, weights: Weights, rng: np.random.Generator, count: int, joint: bool
) -> Residuals:
    """The KFE's rows. Unless `joint`, the value's network and the scalars are held fixed."""
    value, drawn = density.value, _draw(density, weights, rng, CANDIDATES * count)
    if not drawn:
        return nothing
    (candidates, spans), prices = joined(drawn), value.prices(weights)
    site = value.site(weights, candidates)
    features = density.features(weights, site)
    at = density.on_level(weights, value.level(weights, site), features, None)
    blocks: dict[str, _Block] = {}
    for name, k in spans.items():
        own = site.at(k), at.at(k), candidates.size[k], k.start
        blocks |= _thinned(name, prices, *own, rng, CANDIDATES * count)
    points, spans = joined(
        {key: candidates.where(x.kept)._replace(size=x.size) for key, x in blocks.items()}
    )
    kept = torch.from_numpy(np.concatenate([x.kept for x in blocks.values()]))
    held = site._replace(features=[]).at(kept), at.level.at(kept), [x.at(kept) for x in features]
    scale = torch.cat([x.scale for x in blocks.values()])
    tests = density.recipe.tensor(_bumps(density.recipe.model, points))
    tests *= density.recipe.tensor(points.size) * held[1].value * WEAK_WEIGHT / scale
    scale = scale / weights["staying"]
    carried = value.carried(weights, points)
    moved_features = value.remembered(lambda trial: density.features(trial, carried(trial)))

    def rows(trial: Weights, tape: Tape) -> Rows:
        site, level, features = held
        if joint:
            site, features = carried(trial), moved_features(trial)
            level = value.level(trial, site, tape)
        p, at = value.prices(trial)[0], density.on_level(trial, level, features, tape)
        found = [
            defects(blocks[key].name, p, site.at(k), at.at(k))[key] for key, k in spans.items()
        ]
        return Rows({"kfe": torch.cat(found) * scale}, tests={"kfe": tests})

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
