"""The networks of all patches, with the choices that go with them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..pieces import Pieces
from ..plan import Progress
from .agents import Agents
from .grid import Grid
from .units import Units, units_of

STAGES = 1.0, 0.65, 0.4, 0.15, 0.04, 0.0
"""The share of the viscosity that every patch has."""
LAST_STAGE = len(STAGES) - 1


class Thinning(NamedTuple):
    """Where the continuation of `thinning.py` stands."""

    stage: int = LAST_STAGE
    last: int = LAST_STAGE
    """The furthest stage that is still to be tried on these patches."""
    is_gradual: bool = False
    """Whether the attempt to do without viscosity at once has failed."""
    start: Any = None
    """The networks to go back to, if this stage fails."""
    coarser: Any = None
    """The finest networks of those that came furthest in earlier rounds."""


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
    """Along each state, whether the patch has the whole viscosity, which makes it monotone."""
    masses: np.ndarray | str | None = None
    """The output layers of g, times the weights of Lobatto's rule; or why there is no density."""
    is_chosen: bool = False
    """Whether v belongs to a policy. If not, the first is still to be evaluated."""
    has_peaks: bool = False
    """Whether the Hamiltonian has several."""
    sheds_viscosity: bool = False
    """Whether the next policy is first evaluated without it."""
    penalty: float = 0.0
    """The rate at which agents may exit, while that is limited."""
    distance_left: float = 0.0
    """For the exit boundary to go, over the width of the focus."""
    rounds: int = 0
    """Of splitting."""
    progress: Progress = Progress()
    thinning: Thinning = Thinning()
    acts: np.ndarray = np.zeros(0, bool)
    """For each impulse and push, whether it is used."""

    @classmethod
    def zero(cls, agents: Agents, pieces: tuple[Pieces, ...], units: Units) -> Self:
        count = units.count
        shape = (*(x.size * count for x in pieces), *agents.regimes)
        controls = np.zeros((len(agents.problem.controls), *shape))
        hidden, none = units.hidden, np.zeros(shape, bool)
        viscous = np.full((len(pieces), *shape), agents.problem.takes_a_maximum)
        acts = np.zeros((len(agents.problem.process.actions), *shape), bool)
        return cls(pieces, hidden, np.zeros(shape), controls, none, viscous, acts=acts)

    @property
    def units(self) -> Units:
        return units_of(self.hidden, len(self.v) // self.pieces[0].size)

    @property
    def viscosity(self) -> np.ndarray:
        """Along each state, the share of it at each point."""
        return np.maximum(self.viscous, STAGES[self.thinning.stage])

    @property
    def is_first(self) -> bool:
        """Whether these are still the first policies, with viscosity on every patch."""
        return not self.rounds and bool(self.viscous.all())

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
            viscous=np.array([old.nearest_on(new, x) for x in self.viscous]),
            acts=np.array([old.nearest_on(new, x) for x in self.acts], bool),
            masses=None,
            penalty=0.0,
            thinning=self.thinning._replace(start=None),
        )
