"""A declared model on grids that are graded alike, each solve started from the one before."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...models import Diffusion, Equilibrium, InputError, NotConverged, Value
from ...models.declared.equilibrium import agents_of
from ...models.declared.hamiltonian import Hamiltonian
from ...models.declared.landmarks import landmarks_of
from ...models.declared.prices import spread_out
from ..core.grid import Grid
from ..core.solver import Shape
from .axes import Axis, demands_of, prior_density, with_pilot
from .clearing import Clearing
from .extrapolation import extrapolated
from .level import Level, solve_on
from .plans import plan_for
from .policy import central_controls, require_rules
from .scheme import Nodes, Scheme

MOST_PINS = {1: 200, 2: 8, 3: 3}
"""By the number of states."""


def _binds(level: Level, axis: int) -> list[bool]:
    """A lower constraint is taken to bind, and an upper one where it is seen to."""
    return [True, (level.model.dimensions[axis], 1) in level.binding]


class Ladder:
    def __init__(self, declared: Diffusion | Equilibrium) -> None:
        self.clearing = Clearing(declared) if isinstance(declared, Equilibrium) else None
        self.model = agents_of(declared)
        self.plan, self.count = plan_for(self.model, bool(self.clearing)), len(self.model.box)
        self.latest: Level | None = None
        self.counts: list[np.ndarray] = []
        self._mark_out()
        for turn, cells in enumerate(self.plan.pilots):
            if not (pilot := self._pilot(cells, is_last=turn + 1 == len(self.plan.pilots))):
                continue
            if self.clearing and self._marks_move():
                self._mark_out(pilot.model)
            self.axes = [
                Axis(
                    prior.marks,
                    with_pilot(
                        prior,
                        x,
                        demands_of(pilot.model, pilot.grid, pilot.v, pilot.masses, k),
                        self.plan.adaptation,
                    ),
                    x,
                    _binds(pilot, k),
                )
                for k, (prior, x) in enumerate(zip(self.priors, pilot.grid.axes, strict=False))
            ]
            self.pilot = pilot
        self.counts = []

    def _marks_move(self) -> bool:
        """Whether the prices may move a landmark. Those of a smooth, steered model are its ends."""
        return not self.model.controls or any(each.of() or each.oblique for each in self.marks)

    def _mark_out(self, model: Diffusion | None = None) -> None:
        """The landmarks and the grading that follows from them, at any prices that allow it."""
        if self.clearing and model is None:
            market, failures = self.clearing.market, list[InputError]()
            for position in spread_out(len(market.names)):
                try:
                    return self._mark_out(self.model.at(market.prices(position)))
                except InputError as error:
                    if len(failures := [*failures, error]) > 12:
                        raise failures[0] from None
        model = model or self.model
        self.marks = landmarks_of(model, thorough=not self.clearing)
        self.axes = self.priors = [
            Axis(marks, prior_density(marks, [isinstance(model.end(x, k), Value) for k in (0, 1)]))
            for x, marks in zip(model.box, self.marks, strict=True)
        ]

    def _pilot(self, cells: int, is_last: bool) -> Level | None:
        """A coarse grid can miss an equilibrium, so the last pilot looks again on a finer one."""
        nodes = self._nodes(self.plan.shape(cells), False)
        found = self._solve(nodes, 1e-3, 0.0)
        tried = found or (self.clearing and self.clearing.surveyed and self.clearing.surveyed.near)
        if tried and tried.controls and (is_last or not found):
            scheme, controls = Scheme(tried.model, self.marks, nodes), list(tried.controls.values())
            if tried.grid is nodes.grid:
                require_rules(scheme, Hamiltonian(tried.model), tried.v, np.array(controls))
        if found or not is_last:
            return found
        return self._required(
            self._solve(self._nodes(self.plan.shape(2 * cells), False), 1e-3, 0.0)
        )

    def _required(self, level: Level | None) -> Level:
        if level is None:
            assert self.clearing
            raise self.clearing.refusal()
        return level

    def _pins(self, axis: int, cells: int) -> list[float]:
        """Nodes sit on the breaks, and on the exit thresholds as last found."""
        pins = [x.at for x in self.marks[axis].breaks()][: min(MOST_PINS[self.count], cells // 3)]
        for place in self.latest.thresholds if self.latest else ():
            if all(abs(place - pin) > 1e-9 * abs(pin) for pin in pins) and len(pins) < cells // 3:
                pins = [*pins, place]
        return sorted(pins)

    def _nodes(self, shape: Shape, halving: bool) -> Nodes:
        pins = [self._pins(axis, nodes - 1) for axis, nodes in enumerate(shape)]
        self.halved = halving and [len(x) + 1 for x in pins] == list(map(len, self.counts))
        self.counts = [
            2 * self.counts[k] if self.halved else axis.share_out(shape[k] - 1, pins[k])
            for k, axis in enumerate(self.axes)
        ]
        nodes = (axis.nodes(self.counts[k], pins[k]) for k, axis in enumerate(self.axes))
        return Nodes(self.model.dimensions, Grid((*nodes, *self.model.regimes.values())))

    def _solve(self, nodes: Nodes, tolerance: float, shrinking: float) -> Level | None:
        if self.clearing:
            found = self.clearing.solve(self.marks, nodes, self.latest, tolerance, shrinking)
        else:
            found = solve_on(self.model, self.marks, nodes, self.latest)
        self.latest = found or self.latest
        return found

    def on(self, nodes: Nodes, tolerance: float) -> Level:
        """The solution on any nodes, with prices to this share of their ranges."""
        return self._required(self._solve(nodes, tolerance, 0.0))

    def graded(self, shape: Shape) -> Nodes:
        """Nodes of this shape, with half the steps of the last if it has twice the cells."""
        return self._nodes(shape, [2 * x.sum() + 1 for x in self.counts] == list(shape))

    def answers(self, shapes: Sequence[Shape], extrapolate: bool) -> Iterator[Level]:
        """With `extrapolate`, a first-order error is taken out, and then that of second order."""
        once: Level | None = None
        fine: Level | None = None
        order, halvings = 1 + all(self.pilot.diffuses), 0
        for shape in shapes:
            coarse, nodes = fine, self._nodes(shape, extrapolate)
            halvings = halvings + 1 if self.halved else 0
            # A coarse grid's prices need be no closer than its own error of second order allows.
            coarseness = max(self.plan.shape(self.plan.least)[0] / shape[0], 1)
            tolerance = min(self.plan.clearing * coarseness**2, 1e-5)
            found = self._solve(nodes, tolerance, (halvings > 1) / 2**order)
            if found is None and nodes.cells.size < self.pilot.v.size:
                if shape == shapes[-1]:
                    raise NotConverged("The grid is too coarse to hold the equilibrium.")
                fine = None
                continue
            self.latest = fine = self._centred(self._required(found), nodes)
            if not (coarse and halvings):
                yield fine
                continue
            before, once = once, extrapolated(coarse, fine, self.marks, order)
            is_clean = order == 1 and not (self.model.is_plain or self.is_rough(fine))
            yield (
                extrapolated(before, once, self.marks, 2)
                if before and halvings > 1 and is_clean
                else once
            )

    def _centred(self, level: Level, nodes: Nodes) -> Level:
        if not level.controls:
            return level
        scheme, own = (
            Scheme(level.model, self.marks, nodes),
            np.array(list(level.controls.values())),
        )
        found = central_controls(scheme, Hamiltonian(level.model), level.v, own)
        return replace(level, controls=dict(zip(level.controls, found, strict=True)))

    @property
    def caveats(self) -> list[str]:
        return self.clearing.caveats if self.clearing else []

    def left_open(self) -> dict[str, float]:
        return self.clearing.left_open() if self.clearing else {}

    def require_in_range(self, level: Level) -> None:
        if self.clearing:
            self.clearing.require_in_range(level.prices)

    def is_rough(self, level: Level) -> bool:
        """Whether something falls between the nodes, so that the error jumps about."""
        return (
            any(each.oblique or len(each.breaks()) > MOST_PINS[self.count] for each in self.marks)
            or (self.count > 1 and bool(level.exits.any()))
            or (bool(level.thresholds) and not level.diffuses[0])
        )
