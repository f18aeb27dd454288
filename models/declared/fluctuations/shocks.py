"""The shocks that all agents see: their process, its linear form, and one history of it."""

from collections.abc import Mapping
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError, require_choice
from ..functions import Function, Points, Scope
from ..parts import Regimes
from ..ranges import CORRELATION_LIMITS, correlations_of, range_of
from ..regimes import reachable, require_connected, resolved, stationary_law

SEED, SUBSTEPS = 0, 20
"""Of a drawn history. The second is the number of Euler's steps between two of its dates."""
DIFFERENCE = 1e-5
"""For the drift's slopes, as a share of the range or of one."""


class Linear(NamedTuple):
    """ds = motion s dt + noise, and the shocks are their values at rest plus loadings s.

    s has the gap of each continuous shock, and for regimes the indicator of each, less its chance.
    """

    motion: np.ndarray
    covariance: np.ndarray
    """Of s, over the long run."""
    loadings: np.ndarray

    @property
    def noise(self) -> np.ndarray:
        """Its covariance, in a unit of time."""
        return -self.motion @ self.covariance - self.covariance @ self.motion.T

    @property
    def variances(self) -> np.ndarray:
        """Of the shocks."""
        return np.diag(self.loadings @ self.covariance @ self.loadings.T)

    @property
    def reversions(self) -> np.ndarray:
        """The rate at which each shock's own noise would renew its variance, halved."""
        renewal = np.diag(self.loadings @ self.noise @ self.loadings.T) / 2
        own = -np.diag(self.loadings @ self.motion @ np.linalg.pinv(self.loadings))
        return np.where(renewal > 0, renewal / np.where(renewal > 0, self.variances, 1), own)


class Shocks:
    """A drift or a volatility may depend on the continuous shocks, and a rate on no shock."""

    drawn_steps = 200
    """A drawn history of a continuous shock is linear on each of so many steps."""

    def __init__(
        self,
        scope: Scope,
        states: Mapping[str, Any],
        drift: Mapping[str, Function],
        volatility: Mapping[str, Function],
        correlation: Mapping[tuple[str, str], Function],
    ) -> None:
        self.scope, self.names = scope, list(states)
        self.ranges: dict[str, tuple[float, float]] = {}
        self.regimes: dict[str, tuple[np.ndarray, np.ndarray]] = {}
        """The values of each shock that has them, and its generator."""
        for name, state in states.items():
            if isinstance(state, Regimes):
                self.regimes[name] = self._chain(name, state)
            else:
                self.ranges[name] = range_of(scope, name, state, {}, finite=False)
        for role, functions in (("drift", drift), ("volatility", volatility)):
            for name in functions:
                require_choice(f"continuous shock in {role}", name, self.ranges)
            for name in self.ranges:
                scope.add(f"{role}['{name}']", functions.get(name, 0.0), list(self.ranges))
        self.correlations, self._factor = np.eye(len(self.ranges)), 1.0
        for (i, j), x in correlations_of(correlation, list(self.ranges)).items():
            self.correlations[[i, j], [j, i]] = scope.number(f"correlation[{i}, {j}]", x)
        if self.ranges and not np.linalg.eigvalsh(self.correlations)[0] > -1e-9:
            raise InputError(f"No shocks can have these correlations. {CORRELATION_LIMITS}")

    def _chain(self, name: str, state: Regimes) -> tuple[np.ndarray, np.ndarray]:
        values, switches = resolved(self.scope, name, state)
        rates = np.zeros((values.size, values.size))
        for switch in switches:
            rates[switch.start, switch.end] = rate = self.scope.number(switch.role, switch.rate)
            if not 0 <= rate < np.inf:
                raise InputError(f"{switch.role} is {rate:g}. A rate cannot be negative.")
        require_connected(
            name, values, reachable(values.size, [*zip(*rates.nonzero(), strict=True)])
        )
        return np.asarray(values), rates - np.diag(rates.sum(axis=1))

    def of(self, role: str, place: np.ndarray) -> np.ndarray:
        """The drifts or the volatilities, at one value of the continuous shocks."""
        at = {name: np.array([x]) for name, x in zip(self.ranges, place, strict=True)}
        found = np.array([self.scope.evaluate(f"{role}['{name}']", at)[0] for name in self.ranges])
        return found * self._factor if role == "volatility" else found

    def scaled(self, factor: float) -> "Shocks":
        """With each volatility, and each regime's gap from its mean, so many times as large."""
        other = copy(self)
        vars(other).pop("linear", None)
        other._factor = self._factor * factor
        other.regimes = {
            name: (self.at_rest[name] + factor * (values - self.at_rest[name]), generator)
            for name, (values, generator) in self.regimes.items()
        }
        return other

    def _slopes(self, place: np.ndarray) -> np.ndarray:
        steps = DIFFERENCE * np.minimum(np.ptp(list(self.ranges.values()), axis=1), 1 + abs(place))
        moved = [self.of("drift", place + x) - self.of("drift", place - x) for x in np.diag(steps)]
        return np.transpose(moved) / (2 * steps)

    @cached_property
    def still(self) -> np.ndarray:
        """Where the drifts vanish."""
        from scipy.optimize import root

        if not self.ranges:
            return np.zeros(0)
        low, high = np.transpose(list(self.ranges.values()))
        inside = np.clip(0, low + 1, high - 1), (np.nan_to_num(low) + np.nan_to_num(high)) / 2
        start = np.where(np.isfinite(high - low), inside[1], inside[0])
        found = root(lambda x: self.of("drift", x), start, tol=1e-13).x
        slopes = self._slopes(found)
        is_stable = np.isfinite(slopes).all() and np.linalg.eigvals(slopes).real.max() < 0
        if (
            not (is_stable and ((found > low) & (found < high)).all())
            or (
                np.abs(np.linalg.solve(slopes, self.of("drift", found))) > 1e-9 * (1 + abs(found))
            ).any()
        ):
            raise InputError(
                f"The drift of {', '.join(self.ranges)} must lead back to one value inside the "
                "range, which is that of the steady state. Write a shock that reverts, such as "
                "drift=-0.2 * Z. For one that grows, divide the model's variables by it."
            )
        return found

    @cached_property
    def at_rest(self) -> dict[str, float]:
        """In the steady state without aggregate risk. For regimes that is their long-run mean."""
        found = dict(zip(self.ranges, self.still.tolist(), strict=True))
        found |= {name: float(x @ self.chances(name)) for name, (x, _) in self.regimes.items()}
        return {name: found[name] for name in self.names}

    def chances(self, name: str) -> np.ndarray:
        return stationary_law(self.regimes[name][1].clip(0))

    @cached_property
    def linear(self) -> Linear:
        from scipy.linalg import block_diag, solve_continuous_lyapunov

        parts = []
        if self.ranges:
            slopes, sizes = self._slopes(self.still), self.of("volatility", self.still)
            covariance = solve_continuous_lyapunov(
                slopes, -self.correlations * np.outer(sizes, sizes)
            )
            parts.append((slopes, covariance, np.eye(sizes.size)))
        for name, (values, generator) in self.regimes.items():
            # The first regime's indicator follows from the others.
            chances = self.chances(name)[1:]
            motion = (generator[1:, 1:] - generator[0, 1:]).T
            parts.append(
                (motion, np.diag(chances) - np.outer(chances, chances), values[1:] - values[0])
            )
        motion, covariance, loadings = (block_diag(*x) for x in zip(*parts, strict=True))
        order = [*self.ranges, *self.regimes]
        return Linear(motion, covariance, loadings[[order.index(name) for name in self.names]])

    def linear_state(self, values: Points) -> np.ndarray:
        """s of `Linear`, with a column for each of these values of the shocks."""
        rows = [values[name] - self.at_rest[name] for name in self.ranges]
        for name, (own, _) in self.regimes.items():
            is_in = (
                np.abs(values[name] - own[:, None]).argmin(axis=0) == np.arange(own.size)[:, None]
            )
            rows += [*(is_in - self.chances(name)[:, None])[1:]]
        return np.array(rows)

    def impulses(self) -> np.ndarray:
        """For each shock, a column with the usual move of s when that shock alone rises by one."""
        _, covariance, loadings = self.linear
        found = loadings.T.copy()
        for k, name in enumerate(self.names):
            if name in self.regimes:
                found[:, k] = covariance @ loadings[k] / (loadings[k] @ covariance @ loadings[k])
        return found

    def stepped(self, place: np.ndarray, length: float, draws: np.ndarray) -> np.ndarray:
        """The continuous shocks after one of Euler's steps, from standard normal draws."""
        sizes, directions = np.linalg.eigh(self.correlations)
        noise = directions @ (np.sqrt(sizes.clip(0) * length) * draws)
        return place + self.of("drift", place) * length + self.of("volatility", place) * noise

    @staticmethod
    def spells(
        generator: np.ndarray, first: int, horizon: float, rng: np.random.RandomState
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of a Markov chain: the date at which each starts, and the place of its regime."""
        dates, places = [0.0], [first]
        while dates[-1] < horizon and (rate := -generator[places[-1], places[-1]]) > 0:
            dates.append(dates[-1] + rng.exponential(1 / rate))
            places.append(rng.choice(len(generator), p=generator[places[-1]].clip(0) / rate))
        return np.array(dates), np.array(places)

    def drawn(self, horizon: float) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Dates and values. A regime holds from its date on, and the others start at rest."""
        # Its numbers stay the same in every release of NumPy.
        rng, found = np.random.RandomState(SEED), {}
        for name, (values, generator) in self.regimes.items():
            first = rng.choice(values.size, p=self.chances(name))
            dates, places = self.spells(generator, first, horizon, rng)
            found[name] = dates, values[places]
        if self.ranges:
            step, trail = horizon / self.drawn_steps / SUBSTEPS, [self.still]
            limits = np.transpose(list(self.ranges.values()))
            for draws in rng.standard_normal((self.drawn_steps * SUBSTEPS, len(self.ranges))):
                trail.append(self.stepped(trail[-1], step, draws).clip(*limits))
            even = np.linspace(0, horizon, self.drawn_steps + 1)
            found |= {
                k: (even, x)
                for k, x in zip(self.ranges, np.transpose(trail[::SUBSTEPS]), strict=True)
            }
        return found
