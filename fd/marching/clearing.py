"""The path of prices that clears the conditions at every date."""

import numpy as np

from ...models import InputError, NotConverged, SolveError
from ...numerics import roots
from .jacobian import LinearizedPath, jacobian
from .stepping import Mesh, Path

MOST_SWEEPS = 150
MOST_TO_LINEARISE = 700_000
"""Nodes times dates. A larger mesh keeps the tangents of a coarser one."""
NEAR = 0.05
"""A share of the prices' responses, within which the exit boundary may be frozen."""
NOISE = 1e-3
"""A share of the prices' responses. A search that ends so near has met the conditions' noise."""


class NoPath(NotConverged):
    """Newton's method did not clear the conditions."""


class _Search(roots.Conditions):
    """A position is the quotes at all dates. Each value of the conditions takes two sweeps."""

    first_radius, least_share, slow, norm = np.inf, 1e-3, 0.6, 2

    def __init__(self, mesh: Mesh, path: Path, linearized: LinearizedPath) -> None:
        self.mesh, self.linearized, self.unfrozen = mesh, linearized, linearized
        self.path = self.trial = path
        self.may_freeze = bool(mesh.problem.objective and mesh.problem.objective.exit_value)
        self.roughness = NEAR if self.may_freeze else NOISE
        self.frozen, self.failure = False, ""
        self.move = self.left_open = np.zeros(path.quotes.shape)

    def gaps(self, position: np.ndarray) -> np.ndarray:
        if np.array_equal(quotes := position.reshape(self.path.quotes.shape), self.path.quotes):
            return self.path.gaps.ravel()
        try:
            with np.errstate(all="ignore"):
                self.trial = self.mesh.path(quotes, self.path, self.frozen)
        except (InputError, SolveError) as error:
            self.failure = f" At prices nearby: {error}"
            return np.full(position.size, np.nan)
        return self.trial.gaps.ravel()

    def accept(self, position: np.ndarray) -> None:
        self.path = self.trial

    def step(self, slopes: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """It remembers the last, which is that from the current path whenever slopes are asked."""
        move = super().step(slopes, gaps)
        if np.array_equal(gaps, self.path.gaps.ravel()):
            self.move = move.reshape(self.path.quotes.shape)
        return move

    def length(self, position: np.ndarray, move: np.ndarray) -> float:
        responses = self.mesh.quotes.responses(self.path.quotes)
        return float(np.abs(move.reshape(-1, responses.size) / responses).max())

    def weights(self, position: np.ndarray, move: np.ndarray) -> np.ndarray:
        scale = self.mesh.quotes.responses(self.path.quotes) + np.abs(self.move).max(axis=0)
        return np.tile(1 / scale, len(self.move))

    @property
    def distance(self) -> float:
        return self.length(self.path.quotes, self.move)

    def freeze_if_near(self) -> bool:
        """The conditions jump when a node with mass turns to exit, so may have no exact root.

        Near one, the exit boundary is frozen, and the distance until then counts as an error.
        """
        if is_near := self.may_freeze and self.distance < NEAR:
            self.may_freeze, self.frozen, self.roughness = False, True, NOISE
            self.left_open = np.abs(self.move)
        return is_near

    def slopes(self, position: np.ndarray) -> np.ndarray:
        mesh = self.mesh
        self.freeze_if_near()
        if mesh.nodes.cells.size * mesh.dates.size <= MOST_TO_LINEARISE:
            self.linearized = LinearizedPath.along(mesh, self.path, self.frozen)
        elif self.frozen:
            self.linearized = self.linearized.frozen()
        self.unfrozen = self.unfrozen if self.frozen else self.linearized
        return jacobian(self.linearized, mesh, self.path)


def cleared(
    mesh: Mesh, path: Path, linearized: LinearizedPath, tolerance: float
) -> tuple[Path, LinearizedPath, np.ndarray]:
    """The path, the tangents to go on with, and how far each price may be from clearing."""
    search, slopes = _Search(mesh, path, linearized), jacobian(linearized, mesh, path)
    roots.find_root(search, path.quotes.ravel(), tolerance, slopes, MOST_SWEEPS)
    if search.distance > tolerance and search.freeze_if_near():
        roots.find_root(search, search.path.quotes.ravel(), tolerance, None, MOST_SWEEPS)
    if search.distance <= max(tolerance, NOISE):
        return search.path, search.unfrozen, np.abs(search.move) + search.left_open
    gaps = np.nan_to_num(np.abs(search.path.gaps), nan=np.inf)
    step, k = np.unravel_index(gaps.argmax(), gaps.shape)
    raise NoPath(
        f"No path of prices was found that clears the conditions: on {len(gaps)} steps, "
        f"{mesh.problem.conditions[k].label} stayed at {search.path.gaps[step, k]:.3g} at "
        f"t = {mesh.dates[step + 1]:.3g}. There may be none, if a price would have to be "
        f"infinite for a moment. Try a smaller or a more gradual change.{search.failure}"
    )
