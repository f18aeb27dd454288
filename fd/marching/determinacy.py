"""Whether a steady state has exactly one bounded path of prices near it.

A path on a finite horizon can exist, and not depend on the horizon, though the economy has many.
So the test is on the whole line of dates, where the conditions' Jacobian is a convolution. Its
transform J(z) is a matrix for each z on the unit circle. The path is unique if det J(z) does not
wind around zero (Onatski, 2006). Each turn one way is a free dimension of paths, and each turn the
other way is a dimension of shocks that no bounded path meets. For a system of differential
equations, this is the count of roots of Blanchard and Kahn (1980).
"""

from functools import partial

import numpy as np

from ...models import NoEquilibrium
from ...problem import Problem
from ..core.solver import Shape
from .at_rest import AtRest
from .setting import Setting

HALVINGS = {1: 3, 2: 0, 3: 0}
"""Of the coarsest grid, by the number of states. Near the border, the verdict follows the grid."""
STEP, LONGEST = 1e-4, 1e5
"""Over the horizon: the step of the dates, and the longest wave. Faster roots are not seen."""
FIRST_WAVES, MOST_WAVES, SMALL_TURN = 16, 200, 0.8
"""Frequencies are added until the determinant turns by so few radians from each to the next."""
REAL = 0.2
"""Radians. A determinant that is not this nearly real for the longest wave has a root at one."""


def _direction(rest: AtRest, step: float, frequency: float) -> complex:
    """Of the determinant, for a wave that turns by so many radians in one step of the dates."""
    own, (by_prices, by_totals, by_rates) = rest.tangent, rest.gaps
    ahead, behind = np.expm1(1j * frequency) / step, -np.expm1(-1j * frequency) / step
    v = own.decay.solver(-ahead)(own.gain_by_prices + 0j)
    inflow = (own.inflow_by_v @ v + own.inflow_by_prices) * own.drain.inside[:, None]
    masses = own.drain.solver(behind)(inflow)
    totals = own.totals_by_prices + own.totals_by_v @ v + own.totals_by_masses @ masses
    direct = by_prices + by_rates * np.where(rest.looks_back, behind, ahead)
    return complex(np.linalg.slogdet(direct + by_totals @ totals)[0])


def winding_number(setting: Setting, cells: Shape) -> int | None:
    """None if the determinant vanishes on the circle, as it does on the border of determinacy."""
    rest = AtRest(setting, setting.nodes(cells, HALVINGS[len(cells)]))
    transform = partial(_direction, rest, STEP * setting.clock.length)
    waves = np.geomspace(STEP / LONGEST, np.pi, FIRST_WAVES)
    values = np.array(list(map(transform, waves)))
    while waves.size < MOST_WAVES and (np.abs(values) > 0).all():
        turns = np.angle(values[1:] / values[:-1])
        if not (k := np.flatnonzero(np.abs(turns) > SMALL_TURN)).size:
            # The other half of the circle is the mirror image.
            return round(turns.sum() / np.pi) if abs(values[0].imag) < REAL else None
        between = np.sqrt(waves[k] * waves[k + 1])
        waves = np.insert(waves, k + 1, between)
        values = np.insert(values, k + 1, list(map(transform, between)))
    return None


def require_determinacy(setting: Setting, cells: Shape) -> None:
    if setting.problem.prices and setting.after:
        refuse(setting.problem, winding_number(setting, cells))


def refuse(problem: Problem, turns: int | None) -> None:
    """Unless the winding number is zero, or unknown."""
    turns, prices = turns or 0, ", ".join(problem.prices)
    if turns > 0:
        raise NoEquilibrium(
            f"The economy is indeterminate: many bounded paths of {prices} meet the conditions "
            f"near its last steady state (the winding number is {turns}). A policy rule may "
            "respond too weakly, or predetermined=[...] may lack a price that cannot jump."
        )
    if turns < 0:
        raise NoEquilibrium(
            f"The economy has no bounded path: after a shock, every path of {prices} that meets "
            f"the conditions leads away from its last steady state (the winding number is "
            f"{turns}). A stock such as debt may grow without limit, or a price that can jump may "
            "be among predetermined=[...]."
        )
