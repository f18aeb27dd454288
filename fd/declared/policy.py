"""v and the controls on one grid, by Howard's method: evaluate a policy, and improve it."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ...models import InputError, NotConverged
from ...models.declared.hamiltonian import Hamiltonian, Terms
from ..core.generator import Generator
from ..core.stopping import Stopping, Unbounded, solve_stopping
from .scheme import Problem, Scheme
from .upwind import Upwind

AT_A_NODE = "hjb_at_a_node"
MAX_ITERATIONS = 300
TRUSTING_ITERATIONS = 8
"""From a good start, a rule is followed unchecked for this long."""
ROUNDING = 2e-8
"""A residual that must do, where the iteration gets no further."""
FIRST_CAP, LAST_CAP = 1e2, 1e7
"""On a control with no bound, over the size of the box. Where v is not yet concave a control runs
away for a while, so the cap is raised only when the iteration has settled against it."""
INFINITE = (
    "v is not finite: from somewhere the process goes on for ever, and the discount does not "
    "outweigh the payoff or its growth. A discount of zero needs every path to stop."
)


class Guess(NamedTuple):
    v: np.ndarray
    controls: np.ndarray
    is_smooth: bool
    """Whether v was solved on this grid. If not, its differences say little."""


class Policy(NamedTuple):
    problem: Problem
    v: np.ndarray
    stops: np.ndarray
    controls: dict[str, np.ndarray]
    chosen: dict[str, np.ndarray]
    """The functions that the controls move."""
    residuals: dict[str, float]


def _residuals(problem: Problem, v: np.ndarray) -> dict[str, float]:
    """The HJB's largest: over its largest terms, and over those at its node with some rounding."""
    generator, discount, payoff, obstacle, forced = problem
    rates, size, gain = generator.total_rate(), np.abs(v), problem.gain(v)
    scale = np.abs(payoff) + (np.abs(discount) + 2e-5 * rates) * size
    scale += 1e-6 * scale.mean() + 1e-300
    gaps = np.where(forced, 0, np.abs(np.minimum(-gain, (v - obstacle) * (rates + 1))))
    largest = (rates.max() + 1) * size.max() + np.abs(payoff).max() + 1e-300
    return {"hjb": float(gaps.max() / largest), AT_A_NODE: float((gaps / scale).max())}


class _Howard:
    def __init__(self, scheme: Scheme, hamiltonian: Hamiltonian | None) -> None:
        self.scheme, self.shape, self.hamiltonian = scheme, scheme.grid.shape, hamiltonian
        self.upwind = hamiltonian and Upwind(scheme, hamiltonian)
        self.count, self.brake = len(scheme.model.controls), 0.0
        self.size = max(1.0, *(abs(x) for ends in scheme.model.box.values() for x in ends))

    def named(self, terms: Terms) -> dict[str, np.ndarray]:
        rows = self.hamiltonian.row if self.hamiltonian else {}
        return {name: terms[k].reshape(self.shape) for name, k in rows.items()}

    def evaluated(self, problem: Problem, v: np.ndarray, guess: np.ndarray | None) -> Stopping:
        """A policy's value. If that is infinite, a step of finite length toward it."""
        generator, discount, payoff, obstacle, forced = problem
        rates = (0.0, *(max(self.brake / 16, 1e-3) * 4.0 ** np.arange(30)))
        for brake in rates[: 1 if self.scheme.is_linear else None]:
            self.brake, rate, flow = brake, discount + brake, payoff + brake * v
            try:
                found = solve_stopping(generator, rate, flow, obstacle, forced, guess)
            except Unbounded:
                continue
            if np.abs(found.values).max() < 1e150:
                return found
        raise InputError(INFINITE)

    def first(self, v: np.ndarray, guess: Guess | None) -> Terms:
        if not (upwind := self.upwind):
            return np.zeros((1, v.size))
        at, hamiltonian = upwind.local(v), upwind.hamiltonian
        hamiltonian.cap = max(
            FIRST_CAP * self.size, 4 * np.abs(guess.controls).max() if guess else 0
        )
        if guess is None:
            return upwind.feasible(at, hamiltonian.first_choice(at))
        controls = guess.controls.reshape(self.count, -1).clip(*hamiltonian.bounds(at))
        if guess.is_smooth:
            return self.improved(v, controls, careful=False)
        terms = upwind.feasible(at, controls)
        return terms if np.isfinite(terms).all() else self.first(v, None)

    def improved(self, v: np.ndarray, controls: np.ndarray, careful: bool) -> Terms:
        if not (upwind := self.upwind):
            return np.zeros((1, v.size))
        # Where v is convex, a rule for a volatility gives a minimum.
        upwind.careful = careful or any(x in upwind.hamiltonian.row for _, x in self.scheme.motion)
        terms = upwind.best(at := upwind.local(v), controls)
        upwind.hamiltonian.require_finite(at, terms)
        return terms

    def is_large(self, controls: np.ndarray) -> np.ndarray:
        return np.abs(controls) > FIRST_CAP * self.size / 2

    def best_of(self, v: np.ndarray, terms: Terms, before: Terms) -> Terms:
        """At each node, the chain's own best of these, the last and the neighbours' controls.

        Upwinding finds the chain's best choice only nearly. Never taking a worse one makes v rise,
        so the iteration cannot go in a circle, nor one node's control run away by itself.
        """
        assert self.upwind
        hamiltonian, at, count = (
            self.upwind.hamiltonian,
            self.upwind.local(v),
            len(self.scheme.marks),
        )
        controls = terms[: self.count].reshape(-1, *self.shape)
        usual = median_filter(controls, 3, mode="nearest", axes=range(1, 1 + count))
        usual = usual.reshape(self.count, -1)
        usual = np.where(self.is_large(usual), np.median(usual, axis=1, keepdims=True), usual)
        theirs = hamiltonian.terms(at, usual.clip(*hamiltonian.bounds(at)))
        theirs = np.where(
            np.isfinite(theirs).all(axis=0) & ~self.upwind.on_constraint, theirs, terms
        )
        # The chain reflects a volatility for free, where a constraint forbids it.
        if any(role in hamiltonian.row for _, role in self.scheme.motion):
            before = np.where(self.upwind.on_constraint, terms, before)
        rivals = np.array([terms, before, theirs])
        gains = [self.scheme.problem(self.named(x), v).gain(v).ravel() for x in rivals]
        return np.take_along_axis(rivals, np.argmax(gains, axis=0)[None, None], 0)[0]

    def is_held_back(self, terms: Terms, controls: np.ndarray) -> bool:
        """Whether some control went as far as it may. If that is the cap, it is raised."""
        if not (upwind := self.upwind):
            return False
        hamiltonian = upwind.hamiltonian
        held = hamiltonian.held_back(upwind.fixed, terms, controls)
        if (capped := held & (np.abs(terms[: self.count]) > 0.99 * hamiltonian.cap)).any():
            if hamiltonian.cap > LAST_CAP * self.size:
                raise hamiltonian.no_maximum(upwind.fixed, terms, *np.argwhere(capped)[0])
            hamiltonian.cap *= 30
        return bool(held.any())

    def solve(self, guess: Guess | None, tolerance: float) -> Policy:
        scheme, v = self.scheme, guess.v if guess else np.zeros(self.shape)
        terms = self.first(v, guess)
        problem = scheme.problem(self.named(terms), v)
        for iteration in range(MAX_ITERATIONS):
            before, controls = terms, terms[: self.count]
            v, stops = self.evaluated(problem, v, v if guess or iteration else None)
            if not scheme.is_linear:
                terms = self.improved(v, controls, not guess or iteration > TRUSTING_ITERATIONS)
                problem = scheme.problem(self.named(terms), v)
            if self.count and (iteration > TRUSTING_ITERATIONS or self.is_large(controls).any()):
                terms = self.best_of(v, terms, before)
                problem = scheme.problem(self.named(terms), v)
            residual = (residuals := _residuals(problem, v))[AT_A_NODE]
            if iteration == 2 * TRUSTING_ITERATIONS:
                tolerance = max(tolerance, ROUNDING)
            if scheme.is_linear or (
                residual <= tolerance and not self.brake and not self.is_held_back(terms, controls)
            ):
                return self._policy(problem, v, stops, terms, residuals)
        if self.brake:
            raise InputError(INFINITE)
        if self.upwind and (away := self.is_large(terms[: self.count])).any():
            raise self.upwind.hamiltonian.no_maximum(
                self.upwind.fixed, terms, *np.argwhere(away)[0]
            )
        raise NotConverged(
            f"The controls were still moving after {MAX_ITERATIONS} policy iterations, with a "
            f"residual of {residual:.2g}. Check their rules and bounds."
        )

    def _policy(
        self,
        problem: Problem,
        v: np.ndarray,
        stops: np.ndarray,
        terms: Terms,
        residuals: dict[str, float],
    ) -> Policy:
        chosen, model = self.named(terms), self.scheme.model
        controls = {name: chosen.pop(name) for name in model.controls}
        for role, values in chosen.items():
            model.checked(role, values, self.scheme.nodes.points)
        self.scheme.require_constraints(chosen)
        return Policy(problem, v, stops, controls, chosen, residuals)


def solve_policy(
    scheme: Scheme, hamiltonian: Hamiltonian | None, guess: Guess | None, tolerance: float
) -> Policy:
    return _Howard(scheme, hamiltonian).solve(guess, tolerance)


def policy_at(
    scheme: Scheme, hamiltonian: Hamiltonian | None, guess: Guess, stops: np.ndarray
) -> Policy:
    """The best controls for a v that is taken as it is, with these stops."""
    howard = _Howard(scheme, hamiltonian)
    chosen = howard.named(howard.first(guess.v, guess))
    problem = scheme.problem(chosen, guess.v)
    controls = {name: chosen.pop(name) for name in scheme.model.controls}
    return Policy(problem, guess.v, stops, controls, chosen, {})


def central_controls(
    scheme: Scheme, hamiltonian: Hamiltonian, v: np.ndarray, controls: np.ndarray
) -> np.ndarray:
    """The controls by central differences, but on a constraint.

    The chain's own have an error that jumps where a drift turns, which spoils extrapolation.
    """
    upwind, flat = Upwind(scheme, hamiltonian), controls.reshape(len(controls), -1)
    found = hamiltonian.best(upwind.local(v), flat)[: len(flat)]
    return np.where(upwind.on_constraint, flat, found).reshape(controls.shape)


def unstuck(scheme: Scheme, hamiltonian: Hamiltonian, policy: Policy) -> Generator | None:
    """Where a coarse cell stands still in every regime, the chain with central controls there.

    Such a cell would trap the mass, though the states that it stands for do move.
    """
    model, own = scheme.model, np.array(list(policy.controls.values()))
    drifts = [policy.chosen[role] for role, _ in scheme.motion if role in policy.chosen]
    if len(drifts) != 1 or len(model.states) == 1:
        return None
    axis = next(k for k, (role, _) in enumerate(scheme.motion) if role in policy.chosen)
    others = tuple(k for k in range(policy.v.ndim) if k != axis)
    if (
        not (stuck := (drifts[0] == 0).all(axis=others, keepdims=True))
        .swapaxes(0, axis)[1:-1]
        .any()
    ):
        return None
    central = central_controls(scheme, hamiltonian, policy.v, own).reshape(len(own), -1)
    terms = hamiltonian.terms(Upwind(scheme, hamiltonian).local(policy.v), central)
    chosen = {
        role: np.where(stuck, terms[hamiltonian.row[role]].reshape(x.shape), x)
        for role, x in policy.chosen.items()
    }
    return scheme.problem(chosen, policy.v).generator


def require_rules(
    scheme: Scheme, hamiltonian: Hamiltonian, v: np.ndarray, controls: np.ndarray
) -> None:
    """Check the rules against the numerical maximum, on some nodes inside the box."""
    at, inside = Upwind(scheme, hamiltonian).local(v), v > scheme.obstacle
    for axis in range(len(scheme.marks)):
        inside.swapaxes(0, axis)[[0, -1]] = False
    if (k := np.flatnonzero(inside)).size:
        k = k[:: (k.size // 60) | 1]
        hamiltonian.require_rules(
            {name: x[k] for name, x in at.items()}, controls.reshape(len(controls), -1)[:, k]
        )
