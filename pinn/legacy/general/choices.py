"""The controls that a network's v implies, inside the box and on an end that constrains."""

import numpy as np

from ....models.declared.functions import describe_point
from ....problem.hamiltonian import Hamiltonian, Terms, part
from ....problem.lowering import as_declared
from ....problem.standstill import Response, Standstill, cannot_stay, kept_inside
from ...core.jets import Jet
from .space import Motion, Place


def inside(place: Place, v: Jet, reach: float) -> Motion:
    """`reach` limits a control that has no bound, which an untrained v would send anywhere."""
    if not (hamiltonian := place.space.hamiltonian):
        return place.motion(None)
    return place.motion(
        hamiltonian.best(place.local(hamiltonian, v), place.first_choice[1], reach=reach)
    )


def _myopic(place: Place, hamiltonian: Hamiltonian) -> Terms:
    """The controls that give the best payoff within a short reach."""
    return hamiltonian.best(*place.first_choice)


def feasible(place: Place) -> Motion:
    """Under the myopic controls, bent across the range to meet each constraint that they break."""
    if not (hamiltonian := place.space.hamiltonian):
        return place.motion(None)
    model, count = place.model, len(place.model.controls)
    controls = _myopic(place, hamiltonian)[:count]
    for state, side in model.ends:
        if not (model.constrains(state, side) and f"drift['{state}']" in hamiltonian.row):
            continue
        axis, (low, high) = model.dimensions.index(state), model.box[state]
        points = [
            np.full(x.size, (low, high)[side]) if k == axis else x
            for k, x in enumerate(place.points)
        ]
        wall, standstill = (
            Place(place.space, points),
            Standstill(hamiltonian, axis, hamiltonian.best),
        )
        at = wall.first_choice[0]
        start = Response(at["v"], _myopic(wall, hamiltonian))
        if (k := np.flatnonzero((1 - 2 * side) * start.terms[standstill.row] < 0)).size:
            here, start = part(at, k), Response(start.slopes[k], start.terms[:, k])
            still = standstill.between(
                here, start, standstill.turned(here, start, np.full(k.size, 1 - 2 * side))
            )
            nearness = 1 - np.abs(place.states[state][k] - (low, high)[side]) / (high - low)
            controls[:, k] += nearness * (still.terms[:count] - controls[:, k])
    at = place.first_choice[0]
    return place.motion(hamiltonian.terms(at, controls.clip(*hamiltonian.bounds(at))))


def on_constraint(
    place: Place, v: Jet, reach: float, axis: int, side: int
) -> tuple[Motion, np.ndarray]:
    """The motion that keeps inside, and the slope of v from which on it does so unforced.

    That slope is NaN where the constraint is far from binding.
    """
    hamiltonian, state, inward = place.space.hamiltonian, place.model.continuous[axis], 1 - 2 * side
    slopes = np.full(place.shape, np.nan)
    if not (hamiltonian and f"drift['{state}']" in hamiltonian.row):
        motion = inside(place, v, reach)
        if (outward := -inward * motion.drift[axis]).max() > 1e-12 * np.abs(outward).max() + 1e-14:
            where = describe_point(place.states, worst := int(outward.argmax()))
            cause = f"its drift is {motion.drift[axis].flat[worst]:.3g}"
            raise cannot_stay(as_declared(place.model), axis, side, where, cause)
        return motion, slopes
    at, near = place.local(hamiltonian, v), place.first_choice[1]
    terms, slopes = kept_inside(hamiltonian, at, near, axis, side, reach)
    return place.motion(terms), slopes.reshape(place.shape)
