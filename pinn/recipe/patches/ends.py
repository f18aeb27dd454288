"""What the two ends of one state do to the derivatives at their points."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ....models.declared.functions import Points, Term
from ....problem import Fields, far_field, linearize
from ....problem.form import Boundary
from .agents import Agents
from .axis import Axis, Derivatives, Form


class Outside(NamedTuple):
    """What an end gives, as constant + factor v, on its points: a slope, or a value."""

    constant: np.ndarray | float = 0.0
    factor: np.ndarray | float = 0.0


def given_on(agents: Agents, axis: int, side: int, wall: Points, v: np.ndarray) -> Outside:
    """A slope that reads v is linearised there. That on a cut is only a first guess."""
    problem, end = agents.problem, agents.problem.intervals[axis].ends[side]
    if end.kind == "constraint" or (end.is_cut and not far_field.program_for(problem, axis)):
        return Outside()
    if end.is_cut:
        margin, slope = far_field.margin_and_slope(problem, axis, side, wall)
        return Outside(slope / margin if (margin > 0).all() and np.isfinite(slope).all() else 0.0)
    given = problem.checked(end.given, {**wall, "v": v})
    if "v" not in end.given.reads:
        return Outside(given)
    (equation,) = (x for x in problem.equations if x.end == (problem.states[axis], side))
    fields = Fields({"v": v, problem.derivative(axis): given})
    (gap,) = linearize(problem, fields, wall, [equation]).values()
    factor = -gap.slopes.get(Term("v"), 0.0)
    return Outside(given - factor * v, factor)


def closed(
    axis: Axis, ends: tuple[Boundary, Boundary], form: Form
) -> tuple[Derivatives, np.ndarray]:
    """The derivatives with the ends' conditions, and what each takes of what the end gives.

    That is (sides, derivatives). A drift out of the range meets the given slope, or the gap to the
    given value. Noise feels the gap between v's slope and the given one.
    """
    matrices, is_viscous = [x.tolil() for x in getattr(axis, form)], form == "viscous"
    taken = np.zeros((2, 3))
    for side, end in enumerate(ends):
        point, outward, inward = -side % axis.size, 2 * side - 1, matrices[1 - side]
        share = (
            abs(axis.x[point - outward] - axis.x[point]) / 2 if is_viscous else axis.weights[point]
        )
        own = inward[[point]].toarray()
        if is_viscous:
            matrices[2][[point]] = matrices[2][[point - outward]] * (end.kind != "slope")
        if end.kind == "slope":
            matrices[side][[point]] = 0
            matrices[2][[point]] = matrices[2][[point]].toarray() - outward * own / share
            taken[side, [side, 2]] = 1, outward / share
        elif end.kind == "value":
            own *= not is_viscous
            own[0, point] -= outward / share
            matrices[side][[point]], taken[side, side] = own, outward / share
    return Derivatives(*map(csr_array, matrices)), taken
