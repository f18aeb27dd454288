"""The trainings of a surrogate, joined into functions of the parameters.

Where a threshold appears, or a moment becomes infinite, a solution has a kink or a jump in the
parameters. So trainings are joined only with others of the same kind, which make up a branch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from ...models.contract import Outline
from .members import Member
from .mesh import Mesh
from .outputs import Form, Output
from .radial import Stretch
from .region import Region

UNSOLVED, BESIDE_UNSOLVED = -1, -2
"""In the place of a branch's number."""
STRIP = 0.06
"""A solution often has a pole where it ceases to exist, which would spoil the joining everywhere.
So trainings within this share of the ranges from there are left out, unless few others remain."""
RECENT = 10
"""A stated error is raised until it would have covered the misses at so many latest trainings."""
LEAST_SIZE = 0.1
"""Near zero, a scalar's error is relative to this share of its usual size."""
OF_THE_MEMBERS = 1.5
"""Times the mean of their own errors, which differ by chance from one training to the next."""
OF_A_LANDMARK = 2.0
"""A field's relative error, for each share of the range by which a landmark is off."""


def landmark(state: str, number: int) -> str:
    """Its name among the outputs, which no variable of a model can have."""
    return f"{state} {number}"


@dataclass
class Branch:
    signature: list[str]
    """What its solutions have in common."""
    mesh: Mesh | None
    """There is none for scattered points."""
    forms: dict[str, Form] = field(default_factory=dict)
    tuned_with: dict[str, int] = field(default_factory=dict)
    """For each output, the number of members that there were when its form was chosen."""


@dataclass
class Family:
    """All that training changes."""

    members: list[Member] = field(default_factory=list)
    branches: list[Branch] = field(default_factory=list)

    @property
    def solved(self) -> list[Member]:
        return [x for x in self.members if not x.failure]

    @property
    def failed(self) -> list[Member]:
        return [x for x in self.members if x.failure]

    def shares(self, members: Sequence[Member]) -> np.ndarray:
        return np.reshape([x.shares for x in members], (-1, self.members[0].shares.size))

    def parts(self) -> np.ndarray:
        """For each member: the number of its branch, `UNSOLVED` or `BESIDE_UNSOLVED`."""
        found, shares = np.array([x.branch for x in self.members]), self.shares(self.members)
        if (is_unsolved := found == UNSOLVED).any():
            is_near = Region(shares[is_unsolved], shares[~is_unsolved]).distances(shares) < STRIP
            for number in range(len(self.branches)):
                if ((found == number) & ~is_near).sum() > 2 * shares.shape[1]:
                    found[(found == number) & is_near] = BESIDE_UNSOLVED
        return found

    def region(self, part: int) -> Region:
        is_inside, shares = self.parts() == part, self.shares(self.members)
        return Region(shares[is_inside], shares[~is_inside])


class Joined:
    """One branch. Each of its outputs is made when it is first asked for."""

    def __init__(self, family: Family, number: int, outline: Outline, growth: float) -> None:
        """An output is tuned anew once the members have grown by more than the factor `growth`."""
        self.branch, self.outline, self.growth = family.branches[number], outline, growth
        self.members = list(compress(family.members, family.parts() == number))
        self.shares, self.region = family.shares(self.members), family.region(number)
        self.first, self.mesh = self.members[0], self.branch.mesh
        self.scalars = [name for name, x in self.first.scalars.items() if np.isfinite(x)]
        self.fields = list(self.first.fields)
        self._outputs: dict[str, Output] = {}

    def nearest(self, shares: np.ndarray) -> Member:
        return self.members[cdist(shares[None], self.shares).argmin()]

    def row(self, member: Member, name: str) -> np.ndarray:
        if name in self.scalars:
            return np.array([member.scalars[name]])
        if name in self.fields:
            return member.fields[name]
        state, _, number = name.rpartition(" ")
        return member.landmarks[state][[int(number)]]

    def weights(self, name: str) -> np.ndarray:
        if name in self.fields and self.mesh:
            return self.mesh.weights([self.first.landmarks[x] for x in self.outline.continuous])
        return np.ones(1)

    def output(self, name: str) -> Output:
        if name not in self._outputs:
            branch, (count, dimensions) = self.branch, self.shares.shape
            form = branch.forms.get(name, Form(Stretch.none(dimensions)))
            data = np.array([self.row(x, name) for x in self.members])
            found = Output(form, self.shares, data, self.weights(name))
            before = branch.tuned_with.get(name, 0)
            if count > 2 * dimensions + 1 and not before <= count <= self.growth * before:
                branch.forms[name], branch.tuned_with[name] = found.tune(), count
            self._outputs[name] = found
        return self._outputs[name]

    def tune_all(self) -> None:
        """So that a checkpoint has every form, and opens quickly."""
        marks = [landmark(k, n) for k, x in self.first.landmarks.items() for n in range(x.size)]
        for name in (*self.scalars, *self.fields, *marks):
            self.output(name)

    def landmarks(self, state: str, shares: np.ndarray) -> np.ndarray:
        """With a row for each point."""
        names = [landmark(state, k) for k in range(self.first.landmarks[state].size)]
        found = np.hstack([self.output(x)(shares) for x in names])
        return found if state in self.outline.regimes else np.maximum.accumulate(found, axis=1)

    def size(self, name: str, shares: np.ndarray) -> np.ndarray:
        """What an output's error is relative to."""
        output = self.output(name)
        if name in self.scalars:
            usual = np.median([x.sizes[name] for x in self.members])
            return np.maximum(np.abs(output(shares)[:, 0]), LEAST_SIZE * usual)
        return output.norm_at(shares)

    def _doubt(self, name: str) -> float:
        """The factor by which the latest misses were above the error that had been stated."""
        latest = [x.misses[name] for x in self.members[-RECENT:] if name in x.misses]
        return max([1.0, *(miss / stated for miss, stated in latest if stated)])

    def of_joining(self, name: str, shares: np.ndarray, with_doubt: bool = True) -> np.ndarray:
        """The relative error between the members."""
        errors = self.output(name).errors(shares) / self.size(name, shares)
        return errors * (self._doubt(name) if with_doubt else 1.0)

    def of_members(self, name: str, shares: np.ndarray) -> np.ndarray:
        """The relative error that the members themselves have stated."""
        own = np.array([x.errors.get(name, 0.0) for x in self.members])
        return OF_THE_MEMBERS * self.output(name).mean_of(shares, own)

    def errors(self, name: str, shares: np.ndarray) -> np.ndarray:
        """The whole relative error."""
        found = self.of_joining(name, shares) + self.of_members(name, shares)
        for state in self.outline.continuous if name in self.fields else ():
            count, width = (own := self.first.landmarks[state]).size, np.ptp(own)
            moves = [self.output(landmark(state, k)).errors(shares) for k in range(count)]
            found += OF_A_LANDMARK * np.max(moves, axis=0) / width
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)


def branch_at(branches: Sequence[Joined], shares: np.ndarray) -> np.ndarray:
    """The number of the one branch that holds at each point, or else -1."""
    holds = np.array([x.region.holds(shares) for x in branches])
    return np.where(holds.sum(axis=0) == 1, holds.argmax(axis=0), -1)
