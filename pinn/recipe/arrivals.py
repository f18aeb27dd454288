"""The mass that jumps and impulses bring back, as more entry in the forward equation.

Mass that jumps leaves as if it died, and mass that meets an impulse as if it exited. It enters
again where it lands: as a series on each piece, or as a flow at an edge. If nobody else enters, the
total is free, so whatever it lacks of one enters too. In the solution that is nothing.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ...problem.scan import Feature
from .forward import Cells, Flow, Outputs
from .landings import TERMS, Landings, polynomials
from .networks import Networks
from .sample import Sample

SOURCES, SURVEY = 32, 8
"""Gauss points on each piece: of the integral over where mass comes from, and of a look at it."""
REST = 1e-3
"""Times the usual rate, that of a jump which goes nowhere. With it, mass leaves every point."""
OF_PIECES = 1e-6
"""The residual left by the small steps in a law's density, where its pieces meet."""
MOST_IMPULSES, NO_FLOW = 200, 1e-15
"""In a row; and the share of the flow that may then be left."""

Landed = tuple[np.ndarray, np.ndarray]
"""The integrals of the polynomials under the flow, and the flow on the edges."""


def _crossings(x: np.ndarray, landings: Landings) -> np.ndarray:
    """The starts from which a jump's atom, or its first or last landing, is on an edge.

    The share of it that each piece gets has a kink or a jump there.
    """
    found, edges = [np.zeros(0)], landings.pieces.edges
    for front in landings.singular_places() if landings.shape[:2] == x.shape else ():
        for line in front.reshape(x.size, -1).T:
            k = np.searchsorted(edges, line)
            for i in np.flatnonzero(
                (np.diff(k) != 0) & (np.diff(x.ravel()) > 0) & np.isfinite(np.diff(line))
            ):
                passed = edges[min(k[i : i + 2]) : max(k[i : i + 2])]
                found.append(
                    x.flat[i]
                    + (passed - line[i]) / (line[i + 1] - line[i]) * (x.flat[i + 1] - x.flat[i])
                )
    return np.unique(np.concatenate(found))


class Arrivals:
    def __init__(
        self,
        flow_at: Callable[[Sample], Flow],
        breaks: Sequence[Feature],
        outputs: Outputs,
        networks: Networks,
        cells: Cells,
        focus: tuple[float, float] | None,
    ) -> None:
        """A `focus` is given if nobody enters. It is where the mass that is lacking does."""
        self.flow_at, self.breaks, self.outputs = flow_at, breaks, outputs
        self.networks, self.pieces, self.has_entry = networks, networks.pieces, focus is None
        self.focus = focus or self.pieces.edges[[0, -1]]
        self.cell_pieces = self.pieces.locate(cells.borders.mean(axis=1))
        self._last: tuple[np.ndarray, Landed] | None = None

    @cached_property
    def sources(self) -> Flow:
        """At the points from which mass is sent."""
        look = self.flow_at(sample := Sample(self.networks, self.breaks, SURVEY))
        assert look.sent
        cuts = [_crossings(sample.x, x(self.pieces)) for x in look.sent.outcomes]
        finer = self.networks.on(self.pieces.with_edges(np.concatenate(cuts)))
        return self.flow_at(Sample(finer, self.breaks, SOURCES))

    @cached_property
    def landings(self) -> list[Landings]:
        assert self.sources.sent
        return [x(self.pieces) for x in self.sources.sent.outcomes]

    @property
    def roughness(self) -> float:
        """The residual below which there is nothing of the model to resolve."""
        return OF_PIECES * any(not x.outcomes.are_atoms for x in self.landings)

    def _reader(self, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
        """The networks' values at a sample's points, for any output layers."""
        k = self._pieces_of(sample)
        units = self.networks.reading(sample.x.ravel(), k.repeat(sample.x.shape[1])).units[0]
        units = units.reshape(*sample.x.shape, -1)
        return lambda output: units @ output[k].mT

    def _pieces_of(self, sample: Sample) -> np.ndarray:
        return self.pieces.locate(sample.x[:, sample.x.shape[1] // 2])

    def _density(self, sample: Sample) -> Callable[[np.ndarray], np.ndarray]:
        """That of a flow at a sample's points, from its integrals."""
        k = self._pieces_of(sample)
        t = self.pieces.share(sample.x, k[:, None])
        terms = (
            polynomials(t)
            * (2 * np.arange(TERMS) + 1)
            / self.pieces.length(t, k[:, None])[..., None]
        )
        # In a cell, only the total counts.
        terms[np.isin(k, self.cell_pieces), :, 1:] = 0
        return lambda integrals: terms @ integrals[k].mT

    @cached_property
    def _at_sources(self) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
        return self._reader(self.sources.sample), self._density(self.sources.sample)

    def _stopped(self, entry: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
        """At each source, the flow of those who enter where they stop at once."""
        flow, sample = self.sources, self.sources.sample
        found = np.where(flow.exits[:, None], sample.weights[..., None] * np.nan_to_num(entry), 0.0)
        on_edges = np.zeros((sample.pieces.edges.size, arrivals.shape[1]))
        on_edges[sample.pieces.nearest_edge(self.pieces.edges)] = arrivals
        assert flow.sent
        on_edges *= flow.sent.stops_on_edges
        found[:, 0] += on_edges[:-1]
        found[-1, -1] += on_edges[-1]
        return found

    def _landed(self, sent: Sequence[np.ndarray], landings: Sequence[Landings]) -> Landed:
        count = self.outputs.g.shape[0]
        within, on_edges = (
            np.zeros((self.pieces.size, count, TERMS)),
            np.zeros((self.pieces.size + 1, count)),
        )
        for flows, own in zip(sent, landings, strict=True):
            more = own.arrivals(flows)
            within, on_edges = within + more[0], on_edges + more[1]
        return within, on_edges

    def _by_impulses(self, stopping: np.ndarray) -> tuple[Landed, np.ndarray]:
        """Where a flow that stops at the sources ends up, and how many of each impulse it makes."""
        assert self.sources.sent
        impulses = self.sources.sent.impulses
        landings = self.landings[len(self.landings) - len(impulses) :]
        (within, on_edges), made = self._landed((), ()), np.zeros(len(impulses))
        least = NO_FLOW * np.abs(stopping).sum()
        for _ in range(MOST_IMPULSES):
            sent = [stopping * x for x in impulses]
            if not np.abs(sent).sum() > least:
                break
            more, made = self._landed(sent, landings), made + np.sum(sent, axis=(1, 2, 3))
            within, on_edges = within + more[0], on_edges + more[1]
            stopping = self._stopped(self._at_sources[1](more[0]), more[1])
        return (within, on_edges), made

    def sent(self, output: np.ndarray) -> list[np.ndarray]:
        """At each source, the flow to which each jump comes."""
        assert self.sources.sent
        g = self._at_sources[0](output) @ self.outputs.g.T * ~self.sources.exits[:, None]
        return [self.sources.sample.weights[..., None] * g * x for x in self.sources.sent.rates]

    def _of_the_networks(self, output: np.ndarray) -> tuple[Landed, np.ndarray]:
        flow, sent = self.sources, self.sent(output)
        within, on_edges = self._landed(sent, self.landings[: len(sent)])
        stopping = self._stopped(self._at_sources[1](within), on_edges)
        flux = self._at_sources[0](output) @ self.outputs.flux.T
        for side in (0, 1):
            stopping[:, -side] += (
                (2 * side - 1) * flux[:, -side] * (flow.absorbs[side] & ~flow.exits)
            )
            # A cell on an end where paths stop is empty, and takes what crosses its other edge.
            if -side % self.pieces.size in self.cell_pieces:
                k = flow.sample.pieces.nearest_edge(self.pieces.edges[1 - 3 * side]) - side
                is_open = flow.absorbs[side][-side] & ~flow.exits[-side]
                stopping[-side, -side] += (2 * side - 1) * flux[k, -side] * is_open
        more, made = self._by_impulses(stopping)
        return (within + more[0], on_edges + more[1]), made

    @cached_property
    def _of_entrants(self) -> tuple[Landed, np.ndarray]:
        flow = self.sources
        arrivals = flow.arrivals[flow.sample.pieces.nearest_edge(self.pieces.edges)]
        return self._by_impulses(self._stopped(flow.entry, arrivals))

    def made(self, output: np.ndarray) -> list[float]:
        """How many of each jump and of each impulse there are, in a unit of time."""
        jumps = [
            (x * own.chance).sum() for x, own in zip(self.sent(output), self.landings, strict=False)
        ]
        return [*jumps, *(self._of_the_networks(output)[1] + self._of_entrants[1])]

    def landed(self, output: np.ndarray) -> Landed:
        if not (self._last and self._last[0] is output):
            self._last = output, self._of_the_networks(output)[0]
        return self._last[1]

    @cached_property
    def _usual_rate(self) -> float:
        flow, (_, drift, diffusion, rate, _) = self.sources, self.sources.motion
        pace = rate + (np.abs(drift) + diffusion / flow.span) / flow.span
        return float(np.median(np.where(np.asarray(flow.pushed)[:, None], rate, pace))) or 1.0

    def _lacking(self, flow: Flow) -> np.ndarray:
        """A density of mass one, on the pieces where agents wait, and mostly on the focus."""
        shares = np.diff(self.pieces.edges.clip(*self.focus))[:, None] + 1e-100
        shares = shares * ~(flow.exits | flow.pushed)
        return (shares / shares.sum())[:, None] / flow.sample.lengths[..., None]

    def added_to(self, flow: Flow) -> Flow:
        """At the points of any sample on the same pieces."""
        assert flow.sent
        sample, (within, on_edges) = flow.sample, self._of_entrants[0]
        goes_on = ~flow.sent.stops_on_edges
        read, density = self._reader(sample), self._density(sample)
        chances = (x(self.pieces).chance for x in flow.sent.outcomes)
        leaving = sum(x * chance for x, chance in zip(flow.sent.rates, chances, strict=False))
        rest, shape = 0.0, np.zeros(flow.entry.shape)
        if not self.has_entry:
            rest, shape = REST * self._usual_rate, self._usual_rate * self._lacking(flow)

        def returning(output: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            within, on_edges = self.landed(output)
            on_edges = on_edges * goes_on
            if self.has_entry:
                return density(within), on_edges
            g = self._at_sources[0](output) @ self.outputs.g.T * ~self.sources.exits[:, None]
            mass = (self.sources.sample.weights[..., None] * g).sum()
            return density(within) + rest * read(output) @ self.outputs.g.T - shape * mass, on_edges

        return flow._replace(
            death=flow.death + leaving + rest,
            entry=flow.entry + density(within) + shape,
            arrivals=flow.arrivals + on_edges * goes_on,
            returning=returning,
        )
