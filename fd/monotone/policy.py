"""v and the controls on one grid, by Howard's method: evaluate a policy, and improve it.

Under given controls, v solves the chain's stopping problem, whose equations are linear. The next
controls maximise payoff + A v - discount v at that v. This is Newton's method on the HJB equation
(Puterman and Brumelle, 1979), so it converges quadratically near the solution.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter, median_filter

from ...models import InputError, NotConverged
from ...models.parameters import FINITE
from ...problem.actions import WAITS
from ...problem.hamiltonian import Terms, part
from ..core.generator import Generator
from ..core.stopping import Stopping, Unbounded, solve_stopping
from .actions import Actions
from .scheme import Chain, Scheme
from .upwind import Upwind

AT_A_NODE = "hjb_at_a_node"
MAX_ITERATIONS = 300
"""A switch of policy may have to travel across a coarse grid, a node at a time."""
TRUSTING_ITERATIONS = 8
"""From a good start, new controls are taken for this long without a look at the old ones."""
ROUNDING = 2e-8
"""A residual that must do, where the iteration gets no further."""
FIRST_CAP, LAST_CAP = 1e2, 1e7
"""On a control with no bound, over the size of the box. Where v is not yet concave a control runs
away for a while, so the cap is raised only when the iteration has settled against it."""
CAP_GROWTH = 30
NO_CONTROL = 1e-6
"""A control of this size is not running away."""
LEAST_PSEUDO_RATE = 1e-3
"""Of the step in false time toward a policy's value that is infinite. It grows fourfold until the
step is finite."""
ROUNDING_OF_RATES = 2e-5
"""The share of rates times v that counts toward the size of a node's terms. At a tolerance of
1e-10, that allows ten roundings."""
CHECKS = 200
"""Nodes at which a solution's controls are checked against a search of all their values."""
INFINITE = (
    "v is not finite: from somewhere the process goes on for ever, and the discount does not "
    "outweigh the payoff or its growth. A discount of zero needs every path to stop."
)


class Guess(NamedTuple):
    v: np.ndarray
    controls: np.ndarray
    is_smooth: bool
    """Whether v was solved on this grid. If not, its differences say little."""
    acts: np.ndarray | None = None


class Policy(NamedTuple):
    chain: Chain
    v: np.ndarray
    stops: np.ndarray
    controls: dict[str, np.ndarray]
    chosen: dict[str, np.ndarray]
    """The functions that the controls move."""
    residuals: dict[str, float]
    waiting: Chain
    """The chain, if the agent made no impulse or push anywhere."""
    acts: np.ndarray
    """At each node, the place of the action that is taken, or WAITS."""


def _residuals(chain: Chain, v: np.ndarray, is_near: np.ndarray) -> dict[str, float]:
    """The HJB's largest: over its largest terms, and over those at its node with some rounding."""
    generator, discount, payoff, obstacle, forced = chain
    rates, size, flow = generator.total_rate(), np.abs(v), np.abs(payoff)
    scale = flow + (np.abs(discount) + ROUNDING_OF_RATES * rates + generator.far_rate()) * size
    usual = scale.mean(where=is_near)
    if not is_near.all():
        usual = np.where(is_near, usual, np.minimum(usual, maximum_filter(scale, 5)))
    scale += 1e-6 * usual + 1e-300
    gaps = np.abs(np.minimum(-chain.gain(v), (v - obstacle) * (rates + 1)))
    gaps[forced] = 0
    largest = (rates.max() + 1) * size.max() + flow.max() + 1e-300
    return {"hjb": float(gaps.max() / largest), AT_A_NODE: float((gaps / scale).max())}


def _usual_value(chain: Chain) -> float:
    """The median node's payoff for ever. Unlike zero, it moves with a constant added to v."""
    payoff, discount = np.broadcast_arrays(chain.payoff, chain.discount)
    values = payoff[discount > 0] / discount[discount > 0]
    return float(np.median(values)) if values.size else 0.0


def _some_nodes(scheme: Scheme, v: np.ndarray) -> np.ndarray:
    """The flat places of some nodes, all over the inside, at which the process goes on."""
    inside = (v > scheme.obstacle) & scheme.is_near
    for axis in range(len(scheme.marks)):
        inside.swapaxes(0, axis)[[0, -1]] = False
    k = np.flatnonzero(inside)
    # Steps by the golden ratio meet every regime and every line of nodes.
    return k[np.unique((np.arange(min(k.size, CHECKS)) * 0.618034 % 1 * k.size).astype(int))]


class _Howard:
    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.shape = scheme.grid.shape
        self.count = len(scheme.problem.controls)
        self.upwind = Upwind(scheme) if self.count else None
        self.size = self.upwind.hamiltonian.box_size if self.upwind else 1.0
        self.pseudo_rate = 0.0

    def named(self, terms: Terms) -> dict[str, np.ndarray]:
        rows = self.upwind.hamiltonian.row if self.upwind else {}
        return {name: terms[k].reshape(self.shape) for name, k in rows.items()}

    def evaluated(self, chain: Chain, v: np.ndarray, guess: np.ndarray | None) -> Stopping:
        """A policy's value. If that is infinite, a step of finite length toward it."""
        generator, discount, payoff, obstacle, forced = chain
        rate = 0.0
        for _ in range(1 if self.scheme.is_linear else 30):
            with suppress(Unbounded):
                flow = payoff + rate * v if rate else payoff
                solved = solve_stopping(generator, discount + rate, flow, obstacle, forced, guess)
                if np.abs(solved.values).max() < 1e150:
                    self.pseudo_rate = rate
                    return solved
            rate = 4 * rate or max(self.pseudo_rate / 16, LEAST_PSEUDO_RATE)
        raise InputError(INFINITE)

    def first(self, v: np.ndarray, guess: Guess | None) -> Terms:
        if not (upwind := self.upwind):
            return np.zeros((1, v.size))
        hamiltonian = upwind.hamiltonian
        hamiltonian.cap = max(
            FIRST_CAP * self.size, 4 * np.abs(guess.controls).max() if guess else 0
        )
        if guess is None:
            at = upwind.local(v)
            return upwind.feasible(at, hamiltonian.resting_choice(at), self.scheme.forced)
        controls = guess.controls.reshape(self.count, -1).clip(*hamiltonian.bounds(upwind.fixed))
        # Interpolated across a jump, a control is far worse than on either side of it.
        if guess.is_smooth or (hamiltonian.may_jump and not upwind.moves_risk):
            return self.improved(v, controls, careful=False)
        terms = upwind.feasible(upwind.local(v), controls, self.scheme.forced)
        return terms if np.isfinite(terms).all() else self.first(v, None)

    def improved(self, v: np.ndarray, controls: np.ndarray, careful: bool) -> Terms:
        if not (upwind := self.upwind):
            return np.zeros((1, v.size))
        # Where v is convex, a rule for a volatility gives a minimum.
        upwind.careful = careful or upwind.moves_risk
        upwind.note_sizes(controls)
        terms = upwind.choice(at := upwind.local(v, is_central=False), controls)
        upwind.hamiltonian.require_finite(at, terms)
        return terms

    def finds_other_peaks(self, v: np.ndarray, terms: Terms) -> bool:
        """Whether the Hamiltonian has several. All of them are then climbed from now on."""
        if not self.upwind:
            return False
        hamiltonian = self.upwind.hamiltonian
        if hamiltonian.climbs_all_peaks or len(hamiltonian.ruled) == self.count:
            return False
        if (k := _some_nodes(self.scheme, v)).size:
            at, chosen = part(self.upwind.local(v), k), terms[: self.count, k]
            hamiltonian.climbs_all_peaks = hamiltonian.has_several_peaks(at, chosen)
        return hamiltonian.climbs_all_peaks

    def is_large(self, controls: np.ndarray) -> np.ndarray:
        return np.abs(controls) > FIRST_CAP * self.size / 2

    def best_of(self, v: np.ndarray, terms: Terms, before: Terms) -> Terms:
        """At each node, the chain's own best of these, the last and the neighbours' controls.

        Upwinding finds the chain's best choice only nearly. Never taking a worse one makes v rise,
        so the iteration cannot go in a circle, nor one node's control run away by itself.
        """
        assert self.upwind
        hamiltonian = self.upwind.hamiltonian
        at = self.upwind.local(v)
        count = len(self.scheme.marks)
        controls = terms[: self.count].reshape(-1, *self.shape)
        usual = median_filter(controls, 3, mode="nearest", axes=range(1, 1 + count))
        usual = usual.reshape(self.count, -1)
        usual = np.where(self.is_large(usual), np.median(usual, axis=1, keepdims=True), usual)
        theirs = hamiltonian.terms(at, usual.clip(*hamiltonian.bounds(at)))
        theirs = np.where(
            np.isfinite(theirs).all(axis=0) & ~self.upwind.on_constraint, theirs, terms
        )
        # The chain reflects a volatility for free, where a constraint forbids it.
        if self.upwind.moves_risk:
            before = np.where(self.upwind.on_constraint, terms, before)
        rivals = np.array([terms, before, theirs])
        gains = [self.scheme.chain(self.named(x), v).gain(v).ravel() for x in rivals]
        return np.take_along_axis(rivals, np.argmax(gains, axis=0)[None, None], 0)[0]

    def is_held_back(self, terms: Terms, controls: np.ndarray) -> bool:
        """Whether some control went as far as it may. If that is the cap, it is raised."""
        if not (upwind := self.upwind):
            return False
        hamiltonian = upwind.hamiltonian
        held = hamiltonian.held_back(upwind.fixed, terms, controls)
        # Where v is flat, a control is rounding, and jumps about by many times its size.
        held &= np.abs(terms[: self.count]) > NO_CONTROL
        if (capped := held & (np.abs(terms[: self.count]) > 0.99 * hamiltonian.cap)).any():
            if hamiltonian.cap > LAST_CAP * self.size:
                raise hamiltonian.no_maximum(upwind.fixed, terms, *np.argwhere(capped)[0])
            hamiltonian.cap *= CAP_GROWTH
        return bool(held.any())

    def solve(self, guess: Guess | None, tolerance: float) -> Policy:
        scheme, v = self.scheme, guess.v if guess else np.zeros(self.shape)
        terms = self.first(v, guess)
        waiting = scheme.chain(self.named(terms), v)
        acts = (actions := Actions(scheme, waiting, v)).first(guess.acts if guess else None)
        chain = actions.chain(acts)
        if self.count and not guess:
            # A step in false time starts here, and its level says which way a `Slope` end points.
            v = v + _usual_value(chain)
        for iteration in range(MAX_ITERATIONS):
            before, controls, acted = terms, terms[: self.count], acts
            v, stops = self.evaluated(chain, v, v if guess or iteration else None)
            if not scheme.is_linear:
                terms = self.improved(v, controls, not guess or iteration > TRUSTING_ITERATIONS)
                if self.count and (
                    iteration > TRUSTING_ITERATIONS or self.is_large(controls).any()
                ):
                    terms = self.best_of(v, terms, before)
                waiting = scheme.chain(self.named(terms), v)
                acts = (actions := Actions(scheme, waiting, v)).improved(acts, self.named(terms))
                chain = actions.chain(acts)
            residual = (residuals := _residuals(chain, v, scheme.is_near))[AT_A_NODE]
            if iteration == 2 * TRUSTING_ITERATIONS:
                tolerance = max(tolerance, ROUNDING)
            if scheme.is_linear or (
                residual <= tolerance
                and not self.pseudo_rate
                and (np.array_equal(acts, acted) or iteration > 2 * TRUSTING_ITERATIONS)
                and not self.is_held_back(terms, controls)
                and not self.finds_other_peaks(v, terms)
            ):
                actions.require_an_end(acts, actions.is_stuck & (v > 0))
                best, chosen = self._checked(terms, (acts == WAITS) | actions.is_stuck)
                acts = np.where(stops, WAITS, acts)
                return Policy(chain, v, stops, best, chosen, residuals, waiting, acts)
        if self.pseudo_rate:
            raise InputError(INFINITE)
        if self.upwind and (away := self.is_large(terms[: self.count])).any():
            raise self.upwind.hamiltonian.no_maximum(
                self.upwind.fixed, terms, *np.argwhere(away)[0]
            )
        raise NotConverged(
            f"The choices were still moving after {MAX_ITERATIONS} policy iterations, with a "
            f"residual of {residual:.2g}. Check their rules and bounds."
        )

    def _checked(self, terms: Terms, waits: np.ndarray) -> tuple[dict[str, np.ndarray], ...]:
        """The controls, and the functions that they move."""
        chosen, scheme = self.named(terms), self.scheme
        controls = {name: chosen.pop(name) for name in scheme.problem.controls}
        for formula in self.upwind.hamiltonian.moved if self.upwind else ():
            if formula.allowed is not FINITE:
                formula.checked(chosen[formula.label], scheme.nodes.points)
        scheme.require_constraints(chosen, waits)
        return controls, chosen


def solve_policy(scheme: Scheme, guess: Guess | None, tolerance: float) -> Policy:
    return _Howard(scheme).solve(guess, tolerance)


def policy_at(scheme: Scheme, guess: Guess, stops: np.ndarray) -> Policy:
    """The best controls for a v that is taken as it is, with these stops."""
    howard = _Howard(scheme)
    chosen = howard.named(howard.first(guess.v, guess))
    waiting = scheme.chain(chosen, guess.v)
    acts = (actions := Actions(scheme, waiting, guess.v)).first(guess.acts)
    controls = {name: chosen.pop(name) for name in scheme.problem.controls}
    return Policy(actions.chain(acts), guess.v, stops, controls, chosen, {}, waiting, acts)


def central_controls(
    scheme: Scheme, v: np.ndarray, controls: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    central = Upwind(scheme).central(v, np.array(list(controls.values())))
    return dict(zip(controls, central, strict=True))


def unstuck(scheme: Scheme, policy: Policy) -> Generator | None:
    """Where a coarse cell stands still in every regime, the chain with central controls there.

    Such a cell would trap the mass, though the states that it stands for do move.
    """
    drifts = {k: x.label for k, x in enumerate(scheme.process.drift) if x.label in policy.chosen}
    if len(drifts) != 1 or policy.v.ndim == 1:
        return None
    ((axis, label),) = drifts.items()
    others = tuple(k for k in range(policy.v.ndim) if k != axis)
    stuck = (policy.chosen[label] == 0).all(axis=others, keepdims=True)
    if not stuck.swapaxes(0, axis)[1:-1].any():
        return None
    upwind, own = Upwind(scheme), np.array(list(policy.controls.values()))
    central = upwind.central(policy.v, own).reshape(len(own), -1)
    terms, row = upwind.hamiltonian.terms(upwind.local(policy.v), central), upwind.hamiltonian.row
    chosen = {
        k: np.where(stuck, terms[row[k]].reshape(x.shape), x) for k, x in policy.chosen.items()
    }
    return scheme.chain(chosen, policy.v).generator


def require_rules(scheme: Scheme, v: np.ndarray, controls: dict[str, np.ndarray]) -> None:
    """Check the rules against the numerical maximum, on some nodes of a solution."""
    if (k := _some_nodes(scheme, v)).size:
        upwind, near = Upwind(scheme), np.array([x.ravel() for x in controls.values()])
        upwind.note_sizes(near)
        upwind.hamiltonian.require_rules(part(upwind.local(v), k), near[:, k])
