"""The networks of all patches, with the choices that go with them."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ..pieces import Pieces
from ..plan import Plan, Progress

from .agents import Agents
from .grid import Grid
from .units import Units, count_for, drawn, units_of


class Patchwork(NamedTuple):
    """Its arrays are at the patches' points."""

    pieces: tuple[Pieces, ...]
    hidden: np.ndarray
    """The weights of the units, which all pieces share."""
    v: np.ndarray
    controls: np.ndarray
    """As they were last chosen. The next choice is sought near them."""
    stops: np.ndarray
    viscous: np.ndarray
    """Whether the patch has viscosity."""
    masses: np.ndarray | str | None = None
    """The output layers of g, times the weights of Lobatto's rule; or why there is no density."""
    is_chosen: bool = False
    """Whether v belongs to a policy. If not, the first is still to be evaluated."""
    has_peaks: bool = False
    """Whether the Hamiltonian has several."""
    penalty: float = 0.0
    """The rate at which agents may exit, while that is limited."""
    distance_left: float = 0.0
    """For the exit boundary to go, over the width of the focus."""
    rounds: int = 0
    """Of splitting."""
    progress: Progress = Progress()

    @classmethod
    def zero(cls, agents: Agents, plan: Plan, rng: np.random.Generator) -> Self:
        count, pieces = count_for(plan.width), agents.first_pieces
        shape = (*(x.size * count for x in pieces), *agents.regimes)
        controls = np.zeros((len(agents.problem.controls), *shape))
        hidden, none = drawn(plan.depth, count, rng), np.zeros(shape, bool)
        return cls(pieces, hidden, np.zeros(shape), controls, none, none | any(agents.may_be_viscous))

    @property
    def units(self) -> Units:
        return units_of(self.hidden, len(self.v) // self.pieces[0].size)

    def grid(self, agents: Agents) -> Grid:
        return agents.grid(self.pieces, self.units)

    def has_pieces(self, pieces: Sequence[Pieces]) -> bool:
        pairs = zip(self.pieces, pieces, strict=True)
        return all(np.array_equal(x.edges, y.edges) for x, y in pairs)

    def on(self, agents: Agents, pieces: Sequence[Pieces], own: Units | None = None) -> Self:
        """About the same v and choices on other pieces, or with other units; but no density."""
        old, new = self.grid(agents), agents.grid(pieces, own := own or self.units)
        controls = [old.nearest_on(new, x) for x in self.controls]
        return self._replace(
            pieces=tuple(pieces),
            hidden=own.hidden,
            v=old.values_on(new, self.v),
            controls=np.reshape(controls, (-1, *new.shape)),
            stops=old.nearest_on(new, self.stops),
            viscous=old.nearest_on(new, self.viscous),
            masses=None,
            penalty=0.0,
        )
