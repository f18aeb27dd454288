"""One agent's problem and the stationary distribution, on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from ...data import datasets
from ...data.mesh import resample
from ...models import Diffusion, Model
from ...models.declared import results
from ...models.declared.hamiltonian import Hamiltonian
from ...models.declared.landmarks import Landmarks
from ...models.exits import NOBODY_STAYS, exit_thresholds, named_thresholds
from ..core.density import NoStationaryDensity, balance_residuals, pasted, stationary_masses
from ..core.generator import Generator
from ..core.grid import Grid
from .policy import Guess, solve_policy, unstuck
from .scheme import Nodes, Scheme, edge

TOLERANCE = 1e-10
"""On the HJB's relative residual."""
ITERATIVE_TOLERANCE = 1e-6
"""With three states, whose linear equations are themselves solved by iteration."""


@dataclass(frozen=True, eq=False)
class Level:
    """The solution on one grid, in masses at the nodes."""

    model: Diffusion
    """At the prices, if there are any."""
    grid: Grid
    v: np.ndarray
    controls: dict[str, np.ndarray]
    obstacle: np.ndarray
    exits: np.ndarray
    masses: np.ndarray | None
    missing_density: str | None
    thresholds: list[float]
    totals: dict[str, float]
    residuals: dict[str, float]
    diffuses: list[bool]
    """Along each continuous state, whether the scheme is of second order."""
    binding: list[tuple[str, int]]
    """The ends that hold a state back somewhere."""
    prices: dict[str, float] = field(default_factory=dict)

    @property
    def scalars(self) -> dict[str, float]:
        return self.prices | named_thresholds(self.thresholds) | self.totals

    def _density(self, masses: np.ndarray) -> np.ndarray:
        """An end's half cell gives g to first order only, so a smooth g is extended there."""
        g = masses / (cells := self.grid.cell_sizes())
        for axis, side in np.ndindex(len(self.model.box), 2):
            on_end, beside, third = (g[edge(axis, side, depth)] for depth in range(3))
            extended = beside * (beside / (third + 1e-300)).clip(0, 2)
            np.copyto(on_end, extended, where=np.abs(extended - on_end) < on_end / 20)
        return g * masses.sum() / (g * cells).sum()

    def dataset(self, declared: Model) -> xr.Dataset:
        fields = {"v": self.v, "exits": self.exits, **self.controls}
        fields |= {} if self.masses is None else {"g": self._density(self.masses)}
        answer = results.answer(
            self.model, self.grid.axes, fields, self.scalars, self.missing_density
        )
        return datasets.record(datasets.assemble(declared, answer), residuals=self.residuals)


def _guess(near: Level, scheme: Scheme) -> Guess:
    """From another solution: v is a little above the obstacle wherever that did not exit."""
    v, exits, controls = near.v, near.exits, list(near.controls.values())
    if not (same := near.grid is scheme.grid):
        axes = near.grid.axes, scheme.grid.axes
        v, *controls = (resample(x, *axes) for x in (v, *controls))
        exits = resample(exits, *axes) == 1 if exits.any() else np.zeros(1, bool)
    if scheme.model.exit_value is not None:
        v = np.maximum(v, scheme.obstacle)
        v = np.where(exits, scheme.obstacle, v + 1e-12 * abs(v) + 1e-300)
    return Guess(v, np.array(controls), same)


def _held(model: Diffusion, generator: Generator) -> dict[str, np.ndarray]:
    """For each end that may have an atom, the nodes on it from which the state does not leave."""
    found = {}
    for name, (state, side) in model.atoms.items():
        on_end, found[name] = (
            edge(axis := model.dimensions.index(state), side),
            np.zeros(generator.grid.shape, bool),
        )
        found[name][on_end] = (generator.up, generator.down)[side][axis][on_end] == 0
    return found


def _diffuses(scheme: Scheme, chosen: dict[str, np.ndarray]) -> list[bool]:
    return [
        bool(np.mean(chosen[role] != 0) > 0.9) if role in chosen else marks.diffuses
        for marks, (_, role) in zip(scheme.marks, scheme.motion, strict=True)
    ]


def solve_on(
    model: Diffusion,
    marks: Sequence[Landmarks],
    nodes: Nodes,
    near: Level | None = None,
    tolerance: float = TOLERANCE,
) -> Level:
    scheme, grid = Scheme(model, marks, nodes), nodes.grid
    hamiltonian = Hamiltonian(model) if model.controls else None
    tolerance = max(tolerance, ITERATIVE_TOLERANCE * (len(marks) > 2))
    policy = solve_policy(scheme, hamiltonian, _guess(near, scheme) if near else None, tolerance)
    (generator, _, _, obstacle, forced), v, stops, controls, chosen, residuals = policy
    generator = (hamiltonian and unstuck(scheme, hamiltonian, policy)) or generator
    stops = stops | (v - obstacle < 1e-13 * np.abs(v))
    exits, thresholds = stops & (~forced | (v == scheme.exit_value)), []
    diffuses = _diffuses(scheme, chosen)
    if model.exit_value is not None:
        surplus, axes = v - scheme.exit_value, np.flatnonzero(diffuses).tolist()
        thresholds = exit_thresholds(grid.axes[0], surplus, exits) if len(marks) == 1 else []
        generator = pasted(generator, surplus, stops & ~forced, axes)
    generator, stops = scheme.for_density(generator, stops)
    entrants = results.entrants(model, grid.axes, nodes.projections if model.entry else None)
    death, missing = {**scheme.fixed, **chosen}.get("death", 0.0), None
    same, held = near.masses if near and near.grid is grid else None, _held(model, generator)
    try:
        if model.escapes:
            raise NoStationaryDensity(model.escapes)
        masses = stationary_masses(
            generator, stops, entrants, same, death=death, atoms=not model.is_plain
        )
        if not masses.any():
            raise NoStationaryDensity(NOBODY_STAYS)
        if entrants is not None:
            residuals |= balance_residuals(generator, stops, entrants, masses, death)
        totals = results.totals(model, nodes.beside, masses, {"v": v, **controls})
        totals |= {name: float(masses[x].sum()) for name, x in held.items()}
    except NoStationaryDensity as error:
        masses, totals, missing = None, {}, str(error)
    totals |= results.entrant_value(entrants, v)
    return Level(
        model,
        grid,
        v,
        controls,
        obstacle,
        exits,
        masses,
        missing,
        thresholds,
        totals,
        residuals,
        diffuses,
        [model.atoms[name] for name, x in held.items() if x.any()],
    )
