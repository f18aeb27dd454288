"""The stationary distribution: a network gives the log of its density, and of each atom."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ....models.exits import NOBODY_STAYS, ONE_POINT, ONLY_ENTRY, ONLY_EXIT
from ....models.moments import moment_role
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import to_numpy
from ...core.residuals import Residuals, Rows
from .balance import Balance, entrants
from .population import Cohort, cohort, population
from .value import GeneralValue

THIN_TAILS = 1e-3
"""Where there is little mass, changes are measured against this share of an even spread."""


class Masses:
    """The network on the points of some cohorts that may hold mass, all in one row."""

    def __init__(self, density: "GeneralDensity", cohorts: list[Cohort]) -> None:
        self.density, self.cohorts, tensor = density, cohorts, density.space.tensor
        regimes = np.arange(len(density.space.regimes))[:, None]
        inputs = np.concatenate([density.inputs(x)[:, x.sizes > 0] for x in cohorts], axis=1)
        none = tensor(np.zeros((0, inputs.shape[1])))
        self.inputs = [Jet(x, none, none) for x in tensor(inputs)]
        outputs = self.joined([regimes + x.kind * regimes.size for x in cohorts])
        self.outputs = torch.as_tensor(outputs, device=none.device)[None]
        self.base = self.joined(list(map(density.base, cohorts)))
        self._base = tensor(self.base)

    def joined(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(arrays, self.cohorts, strict=True)
        return np.concatenate(
            [np.broadcast_to(x, each.sizes.shape)[each.sizes > 0] for x, each in pairs]
        )

    def parted(self, masses: np.ndarray) -> list[np.ndarray]:
        found = [np.zeros(x.sizes.shape) for x in self.cohorts]
        ends = np.cumsum([np.count_nonzero(x.sizes) for x in self.cohorts])
        for array, each, part in zip(found, self.cohorts, np.split(masses, ends), strict=False):
            array[each.sizes > 0] = part
        return found

    def state(self, name: str) -> np.ndarray:
        return self.joined([x.place.states[name].reshape(x.sizes.shape) for x in self.cohorts])

    def __call__(self, weights: Weights, tape: Tape = None) -> Tensor:
        logs = torch.stack([x.value for x in self.density.network(weights, self.inputs, tape)])
        return (2 * logs.gather(0, self.outputs)[0] + weights["log_mass"]).exp() * self._base


class GeneralDensity:
    def __init__(self, value: GeneralValue, weights: Weights) -> None:
        self.value, self.space, self.model = value, value.space, value.model
        size, outputs = (
            self.space.recipe.size,
            len(self.space.regimes) * (1 + len(self.model.atoms)),
        )
        inputs = len(self.inputs(self._survey(weights)))
        self.network = Network("density", inputs, outputs, size.depth, size.width)

    def _survey(self, weights: Weights) -> Cohort:
        return cohort(self.value, weights, self.value.survey.points, np.ones(1))

    def inputs(self, cohort: Cohort) -> np.ndarray:
        space, found, blur = self.space, [], 1e-3 if self.space.count == 1 else 3e-2
        for grading, x, drift in zip(
            space.gradings[: space.count], cohort.place.points, cohort.motion.drift, strict=False
        ):
            found += grading.density_inputs(x)
            if grading.is_still:
                # Mass gathers where such a state moves slowly, and ends where it turns.
                found.append(0.3 * np.arcsinh(drift / (blur * self.value.rate * grading.span)))
        found += [to_numpy(cohort.presence.value)] * self.value.exits
        return np.array([np.broadcast_to(x, cohort.sizes.shape) for x in found])

    def base(self, cohort: Cohort) -> np.ndarray:
        """The masses for a network that gives zero."""
        found = cohort.sizes * (0.01 if cohort.kind else 1)
        own = [x for x, _ in self.model.atoms.values()][cohort.kind - 1 : cohort.kind]
        for state, grading, x in zip(
            self.model.box, self.space.gradings, cohort.place.points, strict=False
        ):
            found = found * (1 if cohort.kind and state in own else grading.thickness(x))
        return found * (1 if all(self.space.still) else to_numpy(cohort.presence.value))

    def missing(self, weights: Weights) -> str | None:
        """Why there is no stationary density, or None if there may be one."""
        model, survey = self.model, self._survey(weights)
        leaves = model.absorbs or not survey.sizes.all() or survey.motion.death.any()
        if model.entry is None:
            moves = model.regimes or any(x.any() for x in survey.motion.diffusion.values())
            return ONLY_EXIT if leaves else model.escapes if moves else ONE_POINT
        at, flows = entrants(self.value, weights, survey)
        return NOBODY_STAYS if not (flows * at.sizes).any() else None if leaves else ONLY_ENTRY

    def knots(
        self, weights: Weights, cells: Sequence[int], rng: np.random.Generator | None
    ) -> list[np.ndarray]:
        """Along each state: half of them as the points are spread, and half where the mass is."""
        found = []
        for axis, (grading, count) in enumerate(zip(self.space.gradings, cells, strict=False)):
            places, shares = to_numpy(weights[f"quantiles_{axis}"])
            progress = (grading.progress + np.interp(grading.table, places, shares)) / 2
            inner = (np.arange(count - 1) + (rng.uniform(0.7, 1.3) if rng else 1)) / count
            knots = np.interp([0, *inner, 1], progress / progress[-1], grading.table)
            for at in (each.at for each in grading.marks.breaks()[: count // 3]):
                knots[1 + np.argmin(np.abs(knots[1:-1] - at))] = at
            found.append(np.unique(knots))
        return found

    def cells(self, effort: float = 1.0) -> list[int]:
        """Along each state, so that there are about as many rows as the value has."""
        rows, still = (
            effort * self.space.recipe.size.points / len(self.space.regimes),
            self.space.still,
        )
        if len(still) == 1:
            return [max(round(rows / 2.5), 12)]
        ratio = 1.5 ** (still[0] - still[1])
        return [max(round((rows / 2) ** 0.5 * x), 6) for x in (ratio, 1 / ratio)]

    def balance(
        self, weights: Weights, cells: Sequence[int], rng: np.random.Generator
    ) -> tuple[Masses, Balance]:
        knots = self.knots(weights, cells, rng)
        masses = Masses(self, population(self.value, weights, knots, 4 if len(knots) == 1 else 3))
        balance, now = (
            Balance(self.value, weights, knots, masses.cohorts),
            to_numpy(masses(weights)),
        )
        balance.weigh(now + THIN_TAILS * now.sum() * masses.base / masses.base.sum())
        return masses, balance

    def problem(self, weights: Weights, rng: np.random.Generator, effort: float = 1.0) -> Residuals:
        masses, balance = self.balance(weights, self.cells(effort), rng)
        sources = self.space.tensor(balance.whitened(balance.sources))
        return lambda trial, tape: Rows(
            {}, combined=(masses(trial, tape), balance.linear_part, sources)
        )

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The share of the mass that would have to move, to meet more rows than were trained."""
        masses, balance = self.balance(weights, self.cells(1.7), rng)
        now = to_numpy(masses(weights))
        return {"kfe": float(np.abs(balance.correction(now)).sum() / now.sum())}

    def totals(
        self, weights: Weights, rng: np.random.Generator, corrected: bool
    ) -> dict[str, float]:
        """With the correction, their error is the product of the network's and the splines'."""
        masses, balance = self.balance(weights, self.cells(1.7), rng)
        now, cohorts = to_numpy(masses(weights)), masses.cohorts
        now = now + balance.correction(now) if corrected else now
        found = {"mass": now.sum()} | {
            f"mean_{x}": now @ masses.state(x) / now.sum() for x in self.model.states
        }
        at = {state: masses.state(state) for state in self.model.states}
        at |= {name: masses.joined([x.given[name] for x in cohorts]) for name in cohorts[0].given}
        for name in self.model.moments:
            found[name] = now @ self.model.evaluate(moment_role(name), at) / now.sum()
        return found | {
            name: x.sum() for name, x in zip(self.model.atoms, masses.parted(now)[1:], strict=True)
        }
