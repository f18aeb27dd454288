"""The trainings of a surrogate, joined into functions of the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from ...models.contract import Outline
from .members import Member
from .mesh import Mesh
from .outputs import Form, Output
from .radial import Stretch
from .region import Region

RECENT = 10
"""A stated error is raised until it would have covered the misses at so many latest trainings."""
LEAST_SIZE = 0.1
"""Near zero, a scalar's error is relative to this share of its usual size."""
OF_A_LANDMARK = 2.0
"""A field's relative error, for each share of the range by which a landmark is off."""


def landmark(state: str, number: int) -> str:
    """Its name among the outputs, which no variable of a model can have."""
    return f"{state} {number}"


@dataclass
class Family:
    """All that training changes."""

    members: list[Member] = field(default_factory=list)
    mesh: Mesh | None = None
    has_joints: bool = True
    """Whether thresholds and kinks are landmarks. That takes the same number in every member."""
    forms: dict[str, Form] = field(default_factory=dict)
    tuned_with: dict[str, int] = field(default_factory=dict)
    """For each output, the number of members that it had when its form was chosen."""

    @property
    def solved(self) -> list[Member]:
        return [x for x in self.members if not x.failure]

    @property
    def failed(self) -> list[Member]:
        return [x for x in self.members if x.failure]


def shares_of(members: Sequence[Member], count: int) -> np.ndarray:
    return np.reshape([x.shares for x in members], (-1, count))


class Joined:
    """Each output is made when it is first asked for, from the members that have it."""

    def __init__(self, family: Family, outline: Outline, growth: float = 1.0) -> None:
        """An output is tuned anew once its members have grown by more than the factor `growth`."""
        self.family, self.outline, self.growth = family, outline, growth
        self.solved = family.solved
        self.first, self.count = self.solved[0], self.solved[0].shares.size
        self.scalars = list(dict.fromkeys(x for each in self.solved for x in each.scalars))
        self.fields = list(dict.fromkeys(x for each in self.solved for x in each.fields))
        self._outputs: dict[str, Output] = {}
        self._regions: dict[tuple[int, ...], Region] = {}

    def holds(self, member: Member, name: str | None) -> bool:
        if member.failure:
            return False
        if name in self.scalars:
            return bool(np.isfinite(member.scalars.get(name, np.nan)))
        return name not in self.fields or name in member.fields

    def holders(self, name: str | None) -> list[Member]:
        return [x for x in self.solved if self.holds(x, name)]

    def lacking(self, name: str | None) -> list[Member]:
        return [x for x in self.family.members if not self.holds(x, name)]

    def region(self, name: str | None = None) -> Region:
        """Where an output has a value; or with no name, where there is a solution."""
        key = tuple(map(id, lacking := self.lacking(name)))
        if key not in self._regions:
            good, bad = (shares_of(x, self.count) for x in (self.holders(name), lacking))
            self._regions[key] = Region(good, bad)
        return self._regions[key]

    def has(self, name: str, shares: np.ndarray) -> np.ndarray:
        """At each of some points that have a solution."""
        if len(holders := self.holders(name)) in (0, len(self.solved)):
            return np.full(len(shares), bool(holders))
        return self.region(name).holds(shares)

    def nearest(self, shares: np.ndarray, members: Sequence[Member]) -> Member:
        return members[cdist(shares[None], shares_of(members, self.count)).argmin()]

    def row(self, member: Member, name: str) -> np.ndarray:
        if name in self.scalars:
            return np.array([member.scalars[name]])
        if name in self.fields:
            return member.fields[name]
        state, _, number = name.rpartition(" ")
        return member.landmarks[state][[int(number)]]

    def weights(self, name: str) -> np.ndarray:
        if name in self.fields and self.family.mesh:
            return self.family.mesh.weights(
                [self.first.landmarks[x] for x in self.outline.continuous]
            )
        return np.ones(1)

    def output(self, name: str) -> Output:
        if name not in self._outputs:
            family, holders = self.family, self.holders(name)
            form = family.forms.get(name, Form(Stretch.none(self.count)))
            data = np.array([self.row(x, name) for x in holders])
            found = Output(form, shares_of(holders, self.count), data, self.weights(name))
            if len(holders) > max(self.growth * family.tuned_with.get(name, 0), 2 * self.count + 1):
                family.forms[name], family.tuned_with[name] = found.tune(), len(holders)
            self._outputs[name] = found
        return self._outputs[name]

    def tune_all(self) -> None:
        """So that a checkpoint has every form, and opens quickly."""
        marks = [landmark(k, n) for k, x in self.first.landmarks.items() for n in range(x.size)]
        for name in filter(self.holders, (*self.scalars, *self.fields, *marks)):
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
            usual = np.median([x.sizes[name] for x in self.holders(name)])
            return np.maximum(np.abs(output(shares)[:, 0]), LEAST_SIZE * usual)
        return output.norm_at(shares)

    def _doubt(self, name: str) -> float:
        """The factor by which the latest misses were above the error that had been stated."""
        latest = [x.misses[name] for x in self.solved[-RECENT:] if name in x.misses]
        return max([1.0, *(miss / stated for miss, stated in latest if stated)])

    def of_joining(self, name: str, shares: np.ndarray, with_doubt: bool = True) -> np.ndarray:
        """The relative error between the members."""
        errors = self.output(name).errors(shares) / self.size(name, shares)
        return errors * (self._doubt(name) if with_doubt else 1.0)

    def of_members(self, name: str, shares: np.ndarray) -> np.ndarray:
        """The relative error that the members themselves have stated."""
        own = np.array([x.errors.get(name, 0.0) for x in self.holders(name)])
        return self.output(name).mean_of(shares, own)

    def errors(self, name: str, shares: np.ndarray) -> np.ndarray:
        """The whole relative error."""
        found = self.of_joining(name, shares) + self.of_members(name, shares)
        for state in self.outline.continuous if name in self.fields else ():
            count, width = (own := self.first.landmarks[state]).size, np.ptp(own)
            moves = [self.output(landmark(state, k)).errors(shares) for k in range(count)]
            found += OF_A_LANDMARK * np.max(moves, axis=0) / width
        return np.nan_to_num(found, nan=np.inf, posinf=np.inf)
