"""The Brunnermeier-Sannikov reference: shooting from near eta = 0 to the payout boundary."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.optimize import brentq

from ...data import datasets
from ...models import BrunnermeierSannikov, NoEquilibrium, NotConverged, bs
from ...models.bs_results import bs_answer, bs_scalars
from ..core import compiled, uncertainty
from . import shooting

DEPTH_RANGE = (45.0, 2000.0)
LOWEST_LOG_PREMIUM = -650.0
"""Just above underflow."""
BOUNDARY_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Shot:
    """One integration: rows of (log eta, log premium, q_slope, log theta, theta_slope, flux)."""

    model: BrunnermeierSannikov
    outcome: int
    path: np.ndarray
    log_eta_psi: float

    @property
    def miss(self) -> float:
        """Negative if q peaks before theta flattens (the start was too low), else positive."""
        if self.outcome == shooting.PRICE_PEAKED:
            return -self.path[-1, 4]
        return self.path[-1, 2] if self.outcome == shooting.THETA_FLATTENED else 1.0

    @property
    def edges(self) -> np.ndarray:
        """The integrator's own steps, down to where eta no longer matters."""
        return self.path[self.path[:, 0] > -60, 0]

    @property
    def eta(self) -> np.ndarray:
        return np.exp(self.path[:, 0])

    @property
    def q(self) -> np.ndarray:
        return bs.q_low(self.model) + np.exp(self.path[:, 1])

    def states(self, log_eta: np.ndarray) -> np.ndarray:
        """The state, scaled so that theta and the flux are one at the end of the shot."""
        states = shooting.states_at(compiled.as_record(self.model), self.path, log_eta)
        states[:, [2, 4]] -= self.path[-1, [3, 5]]
        return states.T

    def profile(self, log_eta: np.ndarray) -> np.ndarray:
        states = self.states(log_eta)
        states[0], states[2] = np.exp(states[0]), np.exp(-states[2])
        return states

    def dataset(self) -> xr.Dataset:
        found = bs_answer(self.model, self.profile, self.edges, np.exp(self.log_eta_psi))
        return datasets.assemble(self.model, found)

    def scalars(self) -> dict[str, float]:
        return bs_scalars(self.model, self.profile, self.edges, np.exp(self.log_eta_psi))


class Shooter:
    """The shooting method for `bs`.

    Each shot integrates the equations from a tiny eta = exp(-depth), along the branch on which q
    tends to q_low and theta to infinity. `hit` finds the shot that meets the conditions at eta*.

    Args:
        model: A `models.BrunnermeierSannikov`.
        tolerance: Of each step of the integrator.
        shallower: A factor on the depth at which shots start. Below one they start at a larger eta.

    Example:
        >>> shot = fd.Shooter(models.BrunnermeierSannikov()).hit()
        >>> round(float(shot.eta[-1]), 4)  # The payout boundary.
        0.3648
    """

    def __init__(
        self, model: BrunnermeierSannikov, tolerance: float = 1e-11, shallower: float = 1.0
    ) -> None:
        bs.require_finite_prices(model)
        self.model, self.tolerance, self.record = model, tolerance, compiled.as_record(model)
        self.q_power, self.theta_power = self._powers_at_zero()
        # The premium dies out like eta^q_power: the slower it does, the deeper the start must be.
        self.depth = shallower * float(np.clip(0.5 / self.q_power, *DEPTH_RANGE))
        # Past this price, investment alone outgrows the experts' discount rate.
        self.log_ceiling = np.log(1 + model.kappa * (model.rho + model.delta_low))
        self._path = np.empty((shooting.MAX_STEPS, 6))

    def _powers_at_zero(self) -> tuple[float, float]:
        """The limits of both slopes as eta -> 0: the positive zeros of their rates."""
        out = np.empty(6)

        def rate(index: int, q_slope: float, theta_slope: float) -> float:
            shooting.rates(self.record, -200.0, np.array([-200, q_slope, 0, theta_slope, 0]), out)
            return out[index]

        try:
            theta_power = brentq(
                lambda x: rate(shooting.THETA_SLOPE, 1.0, x), 1e-12, 1.0, xtol=1e-15
            )
            q_power = brentq(lambda x: rate(shooting.Q_SLOPE, x, theta_power), 0, 1e9, xtol=1e-15)
        except ValueError:
            raise NoEquilibrium(
                "No equilibrium: no solution has q -> q_low and theta -> infinity as eta -> 0. "
                "Raise a - a_low or r."
            ) from None
        return q_power, theta_power

    def shot(self, log_premium: float) -> Shot:
        """The shot that starts with q = q_low + exp(log_premium)."""
        first = np.array([log_premium, self.q_power, 0.0, self.theta_power, 0.0])
        outcome, rows, log_eta_psi = shooting.shoot(
            self.record, -self.depth, first, self.tolerance, self.log_ceiling, self._path
        )
        if outcome == shooting.RAN_OUT:
            raise NotConverged(
                f"The integrator ran out of its {shooting.MAX_STEPS:,} steps: the equations are "
                "too stiff here. Raise sigma or a - a_low."
            )
        return Shot(self.model, outcome, self._path[:rows].copy(), log_eta_psi)

    def bracket(self) -> tuple[float, float]:
        """Two starting premiums, in logs: one too low and one too high."""
        guess, step = min(self.log_ceiling - 1, -self.q_power * self.depth), 1.0
        too_high = self.shot(guess).miss > 0
        while LOWEST_LOG_PREMIUM < guess <= self.log_ceiling:
            other = max(guess - step, LOWEST_LOG_PREMIUM) if too_high else guess + step
            if (self.shot(other).miss > 0) != too_high:
                return min(guess, other), max(guess, other)
            guess, step = other, 2 * step
        raise NoEquilibrium("No equilibrium: every shot misses the payout boundary on one side.")

    def closest(self, low: float, high: float) -> Shot:
        """The shot with the smallest miss that a root search between two starts comes across."""
        best: list[Shot] = []

        def miss(log_premium: float) -> float:
            shot = self.shot(log_premium)
            if not best or abs(shot.miss) < abs(best[0].miss):
                best[:] = [shot]
            return shot.miss

        brentq(miss, low, high, xtol=1e-14, rtol=1e-15, maxiter=200, disp=False)
        return best[0]

    def hit(self) -> Shot:
        """The shot on which q' and theta' vanish together."""
        low, high = self.bracket()
        shot = self.closest(low, high)
        # Where equilibria cease to exist, the shots that are too high narrow to a window below
        # those that run away, and the search can step over it. It lies where the miss peaks.
        for _ in range(8):
            if abs(shot.miss) <= BOUNDARY_TOLERANCE:
                return shot
            starts = np.linspace(low, high, 25)
            shots = [self.shot(start) for start in starts]
            peak = int(
                np.argmax([-np.inf if s.outcome == shooting.RAN_AWAY else s.miss for s in shots])
            )
            low, high = starts[max(peak - 1, 0)], starts[min(peak + 1, 24)]
            shot = shots[peak]
            if shot.miss > 0 and shots[max(peak - 1, 0)].miss < 0:
                shot = self.closest(low, starts[peak])
        raise NoEquilibrium(
            "No equilibrium: no price path has q' and theta' vanish together (the nearest misses "
            f"by {abs(shot.miss):.2g}). Lower a, or raise rho or sigma."
        )


def boundary_gaps(shot: Shot, shallow: Shot) -> dict[str, float]:
    """How far the five boundary conditions are from holding.

    The two at eta = 0 are imposed at a finite depth. They hold if a shot from another depth has
    joined this one by the time eta matters, and if there q falls and theta rises toward eta = 0.
    """
    end = shot.path[-1]
    probe = np.array([max(end[0] - 10, (end[0] + shallow.path[0, 0]) / 2)])
    ours, theirs = shot.states(probe)[:, 0], shallow.states(probe)[:, 0]
    return {
        "q(0)": abs(np.exp(ours[0]) - np.exp(theirs[0])) if ours[1] > 0 else np.inf,
        "theta(0)": abs(ours[3] - theirs[3]) if ours[3] > 0 else np.inf,
        "theta(eta*)": abs(np.expm1(shot.states(end[:1])[2, 0])),
        "q'(eta*)": abs(end[2]) * np.exp(end[1] - end[0]),
        "theta'(eta*)": abs(end[4]) * np.exp(-end[0]),
    }


def solve(model: BrunnermeierSannikov, tolerance: float | None = None) -> xr.Dataset:
    """Shoot twice; the second shot, looser and from a shallower start, gives the uncertainty."""
    for step_tolerance in (1e-11, 1e-12, 1e-13):
        shooter = Shooter(model, step_tolerance)
        shot, rough = shooter.hit(), Shooter(model, 4 * step_tolerance, shallower=0.85).hit()
        dataset = shot.dataset()
        uncertainty.attach_distances(dataset, [(rough.dataset(), 1.5)], floor=2e-13)
        if tolerance is None or uncertainty.worst(dataset)[1] <= tolerance:
            break
    gaps = boundary_gaps(shot, rough)
    worst = max(gaps, key=lambda name: gaps[name])
    if not gaps[worst] <= BOUNDARY_TOLERANCE:
        raise NotConverged(
            f"Shooting left the boundary condition on {worst} off by {gaps[worst]:.2g}. "
            "Move a - a_low or sigma away from their extremes."
        )
    settings = {"step_tolerance": step_tolerance, "depth": shooter.depth, "tolerance": tolerance}
    return datasets.record(dataset, settings=settings, residuals=gaps)
