"""The distribution over time: a network adds to the log of the last steady state's, if any."""

from collections.abc import Sequence

import numpy as np

from ....models.moments import moment_role
from ...core.jets import Jet
from ...core.network import Network, Tape, Weights
from ...core.recipe import to_numpy
from ...core.settings import Size
from ..general.density import THIN_TAILS, GeneralDensity, Masses
from ..general.population import Cohort, population
from .balance import ORDER, Rule, Start, TimeBalance, rule_between
from .value import TimeValue

NAME = "density over time"


class TimeDensity(GeneralDensity):
    value: TimeValue

    def __init__(
        self,
        value: TimeValue,
        weights: Weights,
        last: tuple[Network, Weights] | None,
        start: Start | None,
        edges: np.ndarray,
        size: Size,
    ) -> None:
        """`edges` are the dates between which the test functions are cubic."""
        self.value, self.space, self.model = value, value.space, value.model
        self.last, self.start, self.edges, self.size = last, start, edges, size
        outputs = len(self.space.regimes) * (1 + len(self.model.atoms))
        self.own = Network(
            NAME, len(self.inputs(self._survey(weights))), outputs, size.depth, size.width
        )

    def network(self, weights: Weights, inputs: list[Jet], tape: Tape) -> list[Jet]:  # type: ignore[override]
        own = self.own(weights, inputs, tape)
        if not self.last:
            return own
        network, frozen = self.last
        return list(map(Jet.__add__, own, network(frozen, inputs[: network.inputs])))

    def inputs(self, cohort: Cohort) -> np.ndarray:
        t, none = self.space.tensor(cohort.place.points[-1]), self.space.tensor(np.zeros((0, 1)))
        times = [
            to_numpy(x.value) for x in self.value.space.timing.value_inputs(Jet(t, none, none))
        ]
        return np.concatenate(
            [super().inputs(cohort), [np.broadcast_to(x, cohort.sizes.shape) for x in times]]
        )

    def cells(self, effort: float = 1.0) -> list[int]:
        """Along each state, so that there are about as many rows as the value has points."""
        rows = effort * self.size.points / len(self.space.regimes) / 15
        if self.space.count == 1:
            return [max(round(min(rows, 60 * effort)), 12)]
        ratio = 1.3 ** (self.space.still[0] - self.space.still[1])
        return [max(round(rows**0.5 * x) - 3, 5) for x in (ratio, 1 / ratio)]

    def _edges(self, rng: np.random.Generator) -> np.ndarray:
        count = round(1.3 * self.edges.size)
        found = self.value.space.timing.place((np.arange(count) + rng.uniform(0.2, 0.8)) / count)
        for at in (pins := [x.at for x in self.value.space.timing.marks.breaks()]):
            found[np.abs(found - at).argmin()] = at
        return np.unique([0, *found, *pins, self.edges[-1]])

    def masses_at(
        self, weights: Weights, knots: Sequence[np.ndarray], rule: Rule, order: int
    ) -> Masses:
        return Masses(self, population(self.value, weights, knots, order, more=[rule]))

    def balance(
        self,
        weights: Weights,
        cells: Sequence[int],
        rng: np.random.Generator,
        edges: np.ndarray | None = None,
    ) -> tuple[Masses, TimeBalance]:
        """By default between random `edges` in time, or the network could fit those dates alone."""
        assert self.start
        edges = self._edges(rng) if edges is None else edges
        knots, rule = self.knots(weights, cells, rng), rule_between(edges)
        masses = self.masses_at(weights, knots, rule, ORDER)
        balance = TimeBalance(
            self.value, weights, [*knots, edges], masses.cohorts, self.start, rule
        )
        now, dates = to_numpy(masses(weights)), self.dates_of(masses)
        now = now + THIN_TAILS * now.sum() * masses.base / masses.base.sum()
        # Each spell between two edges counts the same, however short it is.
        lengths = np.diff(edges) * (edges.size - 1)
        spread = now * np.interp(dates, (edges[1:] + edges[:-1]) / 2, lengths)
        balance.weigh(spread * np.sqrt(now.sum() / edges[-1] / spread.sum()))
        return masses, balance

    @staticmethod
    def dates_of(masses: Masses) -> np.ndarray:
        return masses.joined([x.place.points[-1] for x in masses.cohorts])

    def check(self, weights: Weights, rng: np.random.Generator) -> dict[str, float]:
        """The share of the mass that would have to move, at a typical one of the dates."""
        masses, balance = self.balance(weights, self.cells(1.4), rng)
        now, spell = (
            to_numpy(masses(weights)),
            np.searchsorted(self.edges, self.dates_of(masses)) - 1,
        )
        moved, held = (np.bincount(spell, x) for x in (np.abs(balance.correction(now)), now))
        return {"kfe": float((moved / held).mean())}

    def totals_at(self, masses: Masses, now: np.ndarray, rule: Rule) -> dict[str, np.ndarray]:
        """On each date of the rule, for these values of the masses."""
        (dates, lengths), cohorts, model = rule, masses.cohorts, self.model
        places = np.searchsorted(dates, self.dates_of(masses))

        def summed(values: np.ndarray | float) -> np.ndarray:
            return np.bincount(places, now * values, dates.size) / lengths

        at = {name: masses.state(name) for name in cohorts[0].place.states}
        at |= {name: masses.joined([x.given[name] for x in cohorts]) for name in cohorts[0].given}
        means = {f"mean_{x}": at[x] for x in model.states}
        means |= {name: model.evaluate(moment_role(name), at) for name in model.moments}
        kinds, mass = masses.joined([np.array(x.kind) for x in cohorts]), summed(1.0)
        found = {"mass": mass} | {name: summed(x) / mass for name, x in means.items()}
        return found | {name: summed(kinds == k) for k, name in enumerate(model.atoms, 1)}
