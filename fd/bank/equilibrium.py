"""The bank model's equilibrium on one grid."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import brentq

from ...data.mesh import resample
from ...models import Bank, NoEquilibrium, NotConverged, bank
from ...numerics.projection import projection
from ..core.density import NoStationaryDensity, balance_residuals, pasted, stationary_masses
from ..core.generator import Generator
from ..core.grid import Grid, graded_nodes
from ..core.stopping import complementarity_residual, solve_stopping

MAX_RATE_ITERATIONS = 100
GAP_TOLERANCE = 2e-9
RATE_TOLERANCE = 1e-10
LARGE_GAP = 1e3
"""Stands for an infinite entry gap, which a root finder cannot use."""


@dataclass(frozen=True, eq=False)
class Discretisation:
    """The bank model on a grid, by the "accurate" or the "paper" scheme."""

    model: Bank
    grid: Grid
    scheme: str = "accurate"

    def entrants(self) -> np.ndarray:
        """The share of entrants at each node."""
        p, (e, z) = self.model, self.grid.axes
        if self.scheme == "paper":
            shares = bank.entrant_density(p, *self.grid.points)
        else:
            (e_points, to_e), (z_points, to_z) = projection(e, [p.e_bar]), projection(z)
            shares = np.outer(
                to_e @ bank.entrant_equity_density(p, e_points),
                to_z @ bank.entrant_productivity_density(p, z_points),
            )
        return shares / shares.sum()

    def cell_sizes(self) -> np.ndarray:
        if self.scheme == "paper":
            return np.prod([nodes[1] - nodes[0] for nodes in self.grid.axes])
        return self.grid.cell_sizes()

    def stopping_problem(
        self, r_l: float
    ) -> tuple[Generator, float, np.ndarray, np.ndarray, np.ndarray]:
        """Generator, discount, payoff, exit value and forced exits at one loan rate."""
        p, (e, z) = self.model, self.grid.points
        payoff, drift_e = bank.flows(p, e, z, r_l)
        differences = "upwind" if self.scheme == "paper" else "central"
        generator = Generator.build(
            self.grid, (drift_e, bank.drift_z(p, z)), (0.0, p.sigma), differences
        )
        return generator, p.r, payoff, e, e == e[0]

    def forward(self, generator: Generator, v: np.ndarray, exits: np.ndarray) -> Generator:
        """The generator that moves mass. The accurate one lets banks exit between nodes of z."""
        if self.scheme == "paper":
            return generator
        return pasted(generator, v - self.grid.points[0], exits, [1])


@dataclass(frozen=True, eq=False)
class Industry:
    """Banks' choices at one loan rate, and where a unit flow of entrants ends up."""

    on: Discretisation
    r_l: float
    v: np.ndarray
    exits: np.ndarray
    unit_masses: np.ndarray
    entrant_value: float
    unit_loans: float
    gap_slope: float = np.nan
    """d gap / d r_l, which lets the search on the next grid start well."""
    residuals: dict[str, float] = field(default_factory=dict)

    @property
    def m(self) -> float:
        """The entry that clears the loan market."""
        return bank.loan_demand(self.on.model, self.r_l) / self.unit_loans

    @property
    def gap(self) -> float:
        """The entry condition's gap, which rises with the loan rate."""
        if self.unit_loans == 0:
            return -LARGE_GAP
        if self.m <= 0:
            return LARGE_GAP
        return float(bank.entry_gap(self.on.model, self.entrant_value, self.m))

    def density(self) -> np.ndarray:
        return self.m * self.unit_masses / self.on.cell_sizes()

    def scalars(self) -> dict[str, float]:
        masses = self.m * self.unit_masses
        e, z = self.on.grid.points
        totals = bank.moments(self.on.model, e, z, self.r_l, masses)
        return {"r_l": self.r_l, "m": self.m} | {name: float(x) for name, x in totals.items()}


def _productivity_nodes(rough: Industry, count: int) -> np.ndarray:
    """Steps in z that are a quarter as long where the banks are as where there are none."""
    z, along = rough.on.grid.axes[1], rough.unit_masses.sum(axis=0)
    crowd = gaussian_filter1d((along / (along.max() or 1.0)) ** 0.25, z.size / 24, mode="nearest")
    return graded_nodes(z[0], z[-1], count, lambda at: 1 / (0.3 + np.interp(at, z, crowd)))


def graded_grid(
    model: Bank, r_l: float, shape: tuple[int, ...], rough: Industry | None = None
) -> Grid:
    """A grid that is fine in e along the break-even line, where v nearly jumps."""
    z = np.linspace(model.z_min, model.z_max, shape[1])
    z = _productivity_nodes(rough, shape[1]) if rough else z
    lowest = float(bank.break_even_equity(model, np.array(model.z_max), r_l))
    lowest = float(np.clip(lowest, model.e_min, model.e_max))

    def spacing(e: np.ndarray) -> np.ndarray:
        # Above the line steps grow gently; below it banks exit and v = e needs few nodes.
        above = (np.maximum(e / lowest - 1, 0) + 0.04) ** 0.75
        return above + 12 * np.maximum(0.97 - e / lowest, 0)

    return Grid((graded_nodes(model.e_min, model.e_max, shape[0], spacing), z))


def industry_at(
    on: Discretisation, r_l: float, entrants: np.ndarray, near: Industry | None = None
) -> Industry:
    """Solve the HJB and the KFE at one loan rate, starting from a nearby solution if given."""
    v_guess = mass_guess = None
    if near is not None and near.on.grid is on.grid:
        v_guess, mass_guess = near.v, near.unit_masses
    elif near is not None:
        axes = near.on.grid.axes, on.grid.axes
        v_guess = resample(near.v, *axes)
        mass_guess = resample(near.unit_masses / near.on.cell_sizes(), *axes) * on.cell_sizes()
    problem = on.stopping_problem(r_l)
    v, exits = solve_stopping(*problem, guess=v_guess, tolerance=1e-11)
    try:
        forward = on.forward(problem[0], v, exits)
        masses = stationary_masses(forward, exits, entrants, mass_guess, tolerance=1e-11)
        e, z = on.grid.points
        loans = float((masses * bank.loans(on.model, e, z, r_l)).sum())
    except NoStationaryDensity:
        masses, loans = np.zeros_like(v), np.inf
    return Industry(on, r_l, v, exits, masses, float((v * entrants).sum()), loans)


class _RateSearch:
    """The entry gap by loan rate; keeps the best solution on each side of zero."""

    def __init__(self, on: Discretisation, near: Industry | None) -> None:
        self.on, self.latest, self.entrants = on, near, on.entrants()
        self.previous: Industry | None = None
        self.sides: dict[bool, Industry] = {}
        self.gaps: dict[float, float] = {}

    def __call__(self, r_l: float) -> float:
        if r_l not in self.gaps:
            found = industry_at(self.on, r_l, self.entrants, self._start(r_l))
            self.previous, self.latest = self.latest if self.gaps else None, found
            self.gaps[r_l] = self.latest.gap
            self.sides[self.latest.gap > 0] = self.latest
        return 0.0 if abs(self.gaps[r_l]) < GAP_TOLERANCE else self.gaps[r_l]

    def _start(self, r_l: float) -> Industry | None:
        """On the line through the last two solutions, where that is near: it halves the sweeps."""
        last, before = self.latest, self.previous
        if not (last and before and 0 < last.unit_loans * before.unit_loans < np.inf):
            return last
        if abs(share := (r_l - last.r_l) / (before.r_l - last.r_l)) > 1:
            return last
        masses = last.unit_masses + share * (before.unit_masses - last.unit_masses)
        v = last.v + share * (before.v - last.v)
        return replace(last, v=v, unit_masses=np.maximum(masses, 0, out=masses))

    def slope(self) -> float:
        """Of the gap, between the two rates nearest to its root that are well apart."""
        root, *others = sorted(self.gaps, key=lambda rate: abs(self.gaps[rate]))
        apart = [x for x in others if abs(x / root - 1) > 1e-4 and abs(self.gaps[x]) < LARGE_GAP]
        return (self.gaps[apart[0]] - self.gaps[root]) / (apart[0] - root) if apart else np.nan

    def bracket(self, r_l: float, slope: float) -> tuple[float, float]:
        p = self.on.model
        lowest, highest = p.r, bank.highest_loan_rate(p)
        gap = self(r_l)
        step = 0.1 * (r_l - p.r)
        if slope > 0:
            step = min(max(1.05 * abs(gap) / slope, RATE_TOLERANCE), step)
        for _ in range(MAX_RATE_ITERATIONS):
            edge = lowest if gap > 0 else highest
            if abs(edge - r_l) < 1e-12 * (highest - lowest):
                raise NoEquilibrium(self.obstacle())
            trial = r_l + np.sign(edge - r_l) * min(step, 0.8 * abs(edge - r_l))
            if gap == 0 or self(trial) * gap <= 0:
                return r_l, trial if gap else r_l
            # Once most of the gap is closed, the secant tells how far the root lies.
            left = self(trial) / gap if abs(gap) < LARGE_GAP else 1.0
            step = 1.1 * abs(trial - r_l) * left / (1 - left) if left < 0.2 else 3 * step
            r_l, gap, step = trial, self(trial), max(step, RATE_TOLERANCE)
        raise NotConverged("The search for a bracket around the loan rate ran out of iterations.")

    def obstacle(self) -> str:
        """Why no loan rate balances entry."""
        p, poorer, richer = self.on.model, self.sides.get(False), self.sides.get(True)
        top = f"even at the highest loan rate that borrowers pay, {bank.highest_loan_rate(p):.4g}"
        if richer is None and poorer is not None and poorer.unit_loans == 0:
            return (
                f"No equilibrium: every entrant exits at once, {top}. No loan rate covers the "
                "fixed "
                f"cost c_f = {p.c_f:g} with entrants' equity; lower c_f or raise beta."
            )
        if richer is None:
            return f"No equilibrium: entry does not repay c_e = {p.c_e:g}, {top}. Lower c_e or c_f."
        if np.isinf(richer.unit_loans):
            return (
                "No equilibrium: banks never exit at the loan rates that attract entry, so there "
                "is no stationary density. Raise c_f."
            )
        return (
            f"No equilibrium: entry is worth more than c_e = {p.c_e:g} at every loan rate at which "
            "banks stay, so it has no bound. Raise c_e or lower beta_M."
        )


def solve_equilibrium(on: Discretisation, near: Industry | None = None) -> Industry:
    """The industry at the loan rate that balances entry, with its residuals."""
    p, search = on.model, _RateSearch(on, near)
    highest = bank.highest_loan_rate(p)
    start = near.r_l if near and p.r < near.r_l < highest else (p.r + highest) / 2
    slope = near.gap_slope if near else np.nan
    ends = search.bracket(start, slope)
    if ends[0] != ends[1]:
        tolerance = min(RATE_TOLERANCE, 1e-4 * (highest - max(ends)))
        _, report = brentq(
            search, *ends, xtol=tolerance, maxiter=MAX_RATE_ITERATIONS, full_output=True, disp=False
        )
        if not report.converged:
            raise NotConverged(f"The loan rate did not settle in {MAX_RATE_ITERATIONS} iterations.")
    parts = [min(search.sides.values(), key=lambda side: abs(side.gap))]
    industry = parts[0]
    if abs(industry.gap) >= GAP_TOLERANCE:
        parts = [search.sides[False], search.sides[True]]
        industry = _mix(parts[0], parts[1], search)
    checks = [_residuals(part, search.entrants) for part in parts if part.unit_loans > 0]
    residuals = {name: max(check[name] for check in checks) for name in checks[0]}
    slope = own if (own := search.slope()) > 0 else slope
    return replace(industry, gap_slope=slope, residuals=residuals | {"entry": abs(industry.gap)})


def _mix(poorer: Industry, richer: Industry, search: _RateSearch) -> Industry:
    """The gap jumps over zero where a node turns from exit to stay: there, some banks do each."""
    p = richer.on.model
    surplus = p.beta_M * (richer.entrant_value - p.c_e)
    if np.isinf(p.beta_M) and poorer.unit_loans > 0:
        return poorer
    if surplus > 30 or np.isinf(richer.unit_loans):
        raise NoEquilibrium(search.obstacle())
    needed = bank.loan_demand(p, richer.r_l) / (p.m_bar * np.exp(surplus))
    share = np.clip((needed - poorer.unit_loans) / (richer.unit_loans - poorer.unit_loans), 0, 1)
    return replace(
        richer,
        unit_masses=share * richer.unit_masses + (1 - share) * poorer.unit_masses,
        unit_loans=share * richer.unit_loans + (1 - share) * poorer.unit_loans,
    )


def _residuals(industry: Industry, entrants: np.ndarray) -> dict[str, float]:
    problem = industry.on.stopping_problem(industry.r_l)
    forward = industry.on.forward(problem[0], industry.v, industry.exits)
    return {"hjb": complementarity_residual(*problem, industry.v)} | balance_residuals(
        forward, industry.exits, entrants, industry.unit_masses
    )
