"""The process that a system's solution drives, reflected at both ends of the unit range."""

import numpy as np

from ....data.answers.unknowns import NO_MOMENTS, motion_of
from ....models.exits import ONE_POINT
from ....numerics.density import NoDensity
from .. import density
from ..density import CELL, Density, Population
from ..forward import Flow, Outputs
from ..motion import Motion
from ..plan import Plan
from ..sample import Sample
from .layout import Line
from .newton import Functions

NO_NOISE = 1e-5
"""A volatility has vanished on an end if it is this share of the largest, so close to that end."""


def _drift_and_volatility(
    line: Line, functions: Functions, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Beside a singular end, they are read where the functions can be believed."""
    networks, numbers = functions.networks, functions.numbers
    low, high = line.margins(networks.pieces)
    x = x.clip(max(low, 1e-100), 1 - high)
    (drift,), (volatility,), _ = motion_of(
        line.equations, lambda axes: line.terms(networks.at(axes[0])), numbers, [x]
    )
    return drift, volatility


def _flow(line: Line, functions: Functions, sample: Sample) -> Flow:
    x, size, equations = sample.beside.ravel(), sample.pieces.size, line.equations
    drift, volatility = _drift_and_volatility(line, functions, x)
    zero, none = np.zeros((*sample.x.shape, 1)), np.zeros((size, 1), bool)
    motion = Motion(
        zero,
        drift.reshape(zero.shape),
        volatility.reshape(zero.shape) ** 2 / 2,
        zero,
        zero[..., None],
    )
    moments = equations.problem.outputs.under_g()
    values = equations.values(moments, [x], line.terms(functions.networks.at(x)), functions.numbers)
    integrands, span = [x.reshape(zero.shape) for x in values], line.span(sample.x)[..., None]
    return Flow(
        sample, motion, span, integrands, zero, zero, np.zeros((size + 1, 1)), none, [none] * 2
    )


def _calm_ends(line: Line, functions: Functions) -> list[int]:
    x = np.concatenate([[1e-14], np.linspace(0, 1, 200)[1:-1], [1 - 1e-14]])
    sizes = np.abs(_drift_and_volatility(line, functions, x)[1])
    return [side for side in (0, 1) if sizes[-side] <= NO_NOISE * sizes.max()]


def population_of(line: Line, functions: Functions) -> Population:
    return Population(
        lambda sample: _flow(line, functions, sample),
        line.breaks,
        line.toward(functions.networks.pieces, calm := _calm_ends(line, functions), CELL),
        Outputs.of(1, is_noisy=True, has_entry=False),
        calm,
    )


def first_density(
    line: Line, functions: Functions, plan: Plan, rng: np.random.Generator
) -> Density | str:
    """Or the reason why there is none."""
    if not line.equations.problem.outline.moments:
        return NO_MOMENTS
    try:
        own = population_of(line, functions)
        if not own.flow_at(
            Sample(functions.networks, line.breaks, plan.points)
        ).motion.diffusion.any():
            return ONE_POINT
        cells = [(float(side), CELL * line.marks.lengths[side]) for side in own.sinks]
        supported = np.ones((own.pieces.size, 1), bool)
        return density.first(own, density.cells_around(cells, (0.0, 1.0)), supported, plan, rng)
    except NoDensity as error:
        return str(error)
