"""What a `Run` asks of a surrogate: to train, and to store, check and evaluate its members."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from ...data import datasets, distances
from ...models import InputError, Model, NoEquilibrium, NotConverged, SolveError
from .. import stating
from ..choosing import recipe_for
from ..core import trainer
from ..core.recipe import FAILED, BaseRecipe, as_means, to_numpy
from ..core.settings import Settings, Size
from ..core.unknowns import Unknowns
from ..modules.api import columns_of
from ..run import Run
from . import members, schedule
from .answers import Answers
from .family import Branch, Family, Joined, branch_at
from .members import Member
from .mesh import Axis, Mesh
from .outputs import Form
from .radial import Stretch
from .ranges import Ranges

GOAL, QUICK_GOAL = 5e-5, 2e-3
"""For the stated error between the members, anywhere in the ranges."""
GROWTH = 1.25
"""While training goes on, an output is tuned anew when its members have grown by this factor."""
AUDITED = (0, 4, 16, 64)
"""With many states an audit takes longer than a training, so only these members get one."""
BETWEEN = "between trainings"
"""The name of the largest miss at the last random points, among the residuals."""


class _Paused(Exception):
    pass


def _as_stored(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return torch.from_numpy(np.ascontiguousarray(part))
    if isinstance(part, dict):
        return {name: _as_stored(x) for name, x in part.items()}
    return list(map(_as_stored, part)) if isinstance(part, list | tuple) else part


def _as_arrays(part: Any) -> Any:
    if isinstance(part, Tensor):
        return to_numpy(part)
    if isinstance(part, dict):
        return {name: _as_arrays(x) for name, x in part.items()}
    return list(map(_as_arrays, part)) if isinstance(part, list) else part


class SurrogateRecipe(BaseRecipe):
    form = "surrogate"

    def __init__(self, model: Model, settings: Settings, ranges: Ranges) -> None:
        recipe_for(model, settings)
        if model.outline.has_time:
            raise InputError(
                "A surrogate is for a steady state: a Diffusion, an Equilibrium or a System. For "
                "a model over time, solve each case with a sweep."
            )
        if settings.recipe != "default":
            raise InputError("Only the default recipe states its error, as a surrogate needs.")
        self.ranges, self.has_many_states = ranges, len(model.outline.continuous) > 2
        # With many states, the long schedule gains less than the joining loses.
        self.of_members = replace(settings, quick=settings.quick or self.has_many_states)
        super().__init__(model, settings, Unknowns())
        self.goal = QUICK_GOAL if settings.quick else GOAL
        self.trainings = schedule.usual_trainings(len(ranges.names))
        self.functions = columns_of(model)
        self.tolerances = {BETWEEN: FAILED}
        self._joined: tuple[Family, int, list[Joined]] | None = None
        self._runs: dict[int, Run] = {}

    def default_size(self) -> Size:
        """Each member has its own recipe's."""
        return Size(0, 0, 0, 0)

    def fingerprint(self) -> dict[str, float]:
        return as_means(self.model.fingerprint())

    def own_shares(self) -> np.ndarray:
        """Of the model's own values, or of the nearest in the ranges."""
        values = np.array([self.model.to_dict()[x] for x in self.ranges.names])
        return self.ranges.shares(values.clip(self.ranges.low, self.ranges.high))

    def run_at(self, shares: np.ndarray) -> Run:
        return Run(self.model.replace(**self.ranges.named(shares)), self.of_members)

    def run_of(self, member: Member) -> Run:
        """For a member whose weights are kept."""
        if id(member) not in self._runs:
            run = self._runs[id(member)] = self.run_at(member.shares)
            run.state.weights = run.recipe.restored(member.weights)
        return self._runs[id(member)]

    def _branches(self, family: Family, growth: float) -> list[Joined]:
        return [Joined(family, k, self.model.outline, growth) for k in range(len(family.branches))]

    def branches(self, family: Family) -> list[Joined]:
        """With every output tuned on all the members."""
        if not family.solved:
            raise NotConverged("This surrogate has no finished training yet. Allow more time.")
        count = len(family.members)
        if not (self._joined and self._joined[0] is family and self._joined[1] == count):
            self._joined = family, count, self._branches(family, growth=1.0)
        return self._joined[2]

    def deciding(self, family: Family) -> list[str]:
        """The outputs whose errors steer the training: the scalars, and v or the unknowns."""
        scalars = (name for joined in self.branches(family) for name in joined.scalars)
        return list(dict.fromkeys([*scalars, *self.functions]))

    # Training.

    def start(self) -> Family:
        return Family()

    def _trained(self, run: Run, step: trainer.AfterStep, with_errors: bool) -> xr.Dataset:
        run.stop_reason = run.recipe.train(run.state, step)
        if not run.state.stop_reason:
            raise _Paused(run.stop_reason)
        result = run.dataset(with_errors)
        if not result.attrs["converged"]:
            reason = stating.unjudged(result) or stating.too_far_off(run.recipe, result)
            opening = "The training did not converge"
            raise NotConverged(f"{opening} ({reason})." if reason else f"{opening}.")
        return result

    def _solved(
        self, family: Family, shares: np.ndarray, step: trainer.AfterStep
    ) -> tuple[Run, xr.Dataset]:
        """From the first member's weights if they serve, and otherwise from nothing."""
        run, solved = self.run_at(shares), family.solved
        with_errors = not self.has_many_states or len(solved) in AUDITED
        if solved and run.start_from(self.run_of(solved[0])):
            try:
                return run, self._trained(run, step, with_errors)
            except (InputError, SolveError):
                run = self.run_at(shares)
        return run, self._trained(run, step, with_errors)

    def _branch_for(
        self, family: Family, result: xr.Dataset, landmarks: dict[str, np.ndarray]
    ) -> int:
        """A solution of a new kind begins a branch, and lays out its mesh."""
        outline, signature = self.model.outline, members.signature(result, landmarks)
        if signature not in (known := [x.signature for x in family.branches]):
            mesh = None
            if not outline.is_scattered:
                mesh = members.mesh_for(outline, datasets.axes_of(result), landmarks)
            family.branches.append(Branch(signature, mesh))
        return [*known, signature].index(signature)

    def _member(self, family: Family, choice: schedule.Choice, step: trainer.AfterStep) -> Member:
        try:
            run, result = self._solved(family, choice.shares, step)
        except (InputError, SolveError) as error:
            return Member(choice.shares, str(error).splitlines()[0], is_test=choice.is_test)
        is_audited = bool(distances.graded(result))
        number = self._branch_for(family, result, landmarks := members.landmarks_of(run))
        mesh = family.branches[number].mesh
        member = members.member_of(choice.shares, run, result, mesh, landmarks)
        for name in () if is_audited else member.notes["fields"]:
            audited = [x for k, x in enumerate(family.solved) if k in AUDITED]
            member.errors[name] = max(x.errors.get(name, 0.0) for x in audited)
        if self.model.outline.is_scattered or not family.solved:
            member.weights = run.recipe.stored(run.weights)
        member.branch, member.is_test = number, choice.is_test
        return member

    def _misses(self, branches: Sequence[Joined], member: Member) -> dict[str, list[float]]:
        """The new member tests the surrogate at parameters that it has not seen."""
        found, shares = {}, member.shares[None]
        if member.failure or not branches or branch_at(branches, shares)[0] != member.branch:
            return {}
        joined = branches[member.branch]
        for name in (*joined.scalars, *self.functions):
            gaps = (joined.output(name)(shares)[0] - joined.row(member, name)) * joined.weights(
                name
            )
            miss = np.linalg.norm(np.nan_to_num(gaps)) / joined.size(name, shares)[0]
            stated = joined.of_joining(name, shares, with_doubt=False)[0]
            found[name] = [float(miss), float(stated + member.errors.get(name, 0.0))]
        return found

    def _next(self, family: Family, branches: Sequence[Joined]) -> schedule.Choice | None:
        opening, count = schedule.opening(self.own_shares()), len(family.members)
        if count < len(opening) - bool(family.solved) and len(family.solved) < self.trainings:
            return schedule.Choice(opening[count])
        if not branches:
            raise NoEquilibrium(
                "No solution was found at the centre of the ranges, at any corner, or at the "
                f"model's own values. At the centre: {family.members[0].failure}"
            )
        rng = trainer.stream(self.settings.seed, trainer.POINTS, count)
        return schedule.next_point(family, branches, self.functions, self.goal, self.trainings, rng)

    def train(self, state: trainer.State, after_step: trainer.AfterStep) -> str:
        family, began, state.stop_reason = state.weights, time.perf_counter(), ""

        def step(name: str, share: float) -> str | None:
            nonlocal began
            state.seconds, began = state.seconds + time.perf_counter() - began, time.perf_counter()
            state.total_steps += 1
            done = (len(family.solved) + share) / self.trainings
            return after_step(f"training {len(family.members) + 1}, {name}", done)

        with np.errstate(all="ignore"):
            while True:
                branches = self._branches(family, GROWTH)
                if not (choice := self._next(family, branches)):
                    break
                try:
                    member = self._member(family, choice, step)
                except _Paused as pause:
                    return str(pause)
                member.misses = self._misses(branches, member)
                family.members.append(member)
                if member.misses:
                    trainer.log(state, {"miss": max(x for x, _ in member.misses.values())})
            for joined in self.branches(family):
                joined.tune_all()
        state.seconds += time.perf_counter() - began
        state.stop_reason = "step_budget" if len(family.solved) >= self.trainings else "goal"
        return state.stop_reason

    # Storage.

    def stored(self, family: Family) -> Any:
        """A member's weights are already in that form."""
        own = [
            _as_stored(vars(x) | {"weights": None}) | {"weights": x.weights} for x in family.members
        ]
        return {"members": own, "branches": [_as_stored(vars(x)) for x in family.branches]}

    def restored(self, stored: Any) -> Family:
        own = [Member(**_as_arrays(x) | {"weights": x["weights"]}) for x in stored["members"]]
        branches = [Branch(**_as_arrays(x)) for x in stored["branches"]]
        for branch in branches:
            if branch.mesh:
                branch.mesh = Mesh(tuple(Axis(*x) for x in branch.mesh[0]), branch.mesh[1])
            branch.forms = {k: Form(Stretch(*x[0]), x[1]) for k, x in branch.forms.items()}
        return Family(own, branches)

    # Results.

    def learned(self, family: Family) -> dict[str, float]:
        return {}

    def check(self, family: Family, rng: np.random.Generator) -> dict[str, float]:
        """The members' largest residuals on fresh points, and the misses at fresh parameters."""
        found = dict[str, float]()
        for name, x in (pair for each in family.solved for pair in each.residuals.items()):
            found[name] = max(x, found.get(name, 0.0))
        tested = [x for x in family.solved if x.misses][-schedule.TESTS :]
        misses = [x for each in tested for x, _ in each.misses.values()]
        return found | {BETWEEN: max(misses, default=np.inf)}

    def unmet(self, family: Family, residuals: Any) -> dict[str, float]:
        """Each member has passed its own recipe's tolerances."""
        return {k: x for k, x in self.tolerances.items() if not residuals.get(k, np.nan) <= x}

    def advice(self, family: Family) -> str:
        return "Allow more trainings, or narrow the ranges."

    def box(self, family: Family) -> dict[str, tuple[float, float]]:
        """The widest that each state has been, and then the parameters' ranges."""
        ends = {
            k: np.concatenate([x.landmarks[k] for x in family.solved])
            for k in self.model.outline.states
        }
        return {k: (float(x.min()), float(x.max())) for k, x in ends.items()} | self.ranges.ends

    def fields(self, family: Family, points: Sequence[np.ndarray]) -> dict[str, Tensor]:
        count = len(self.ranges.names)
        shares = self.ranges.shares(np.transpose(points[-count:]))
        found = self.answers(family).at_points(shares, points[:-count], self.run_of)
        return {name: torch.as_tensor(x) for name, x in found.items()}

    def answers(self, family: Family) -> Answers:
        return Answers(family, self.branches(family), self.ranges)

    def dataset(self, family: Family) -> xr.Dataset:
        """At the model's own parameters, or at the first member's if those have no answer."""
        shares = self.own_shares()
        if branch_at(self.branches(family), shares[None])[0] < 0:
            shares = family.solved[0].shares
        return self.answers(family).result(self.model, self.ranges.values(shares))
