"""What the steady states and the declaration decide, before the path is trained."""

from typing import NamedTuple

import numpy as np

from ....models import Transition
from ....numerics.clock import Clock
from ...core.network import CHANGE, Network, Weights
from ...core.settings import Settings, Size
from ..general.recipe import GeneralRecipe
from . import terminal
from .balance import Start
from .ends import AFTER, BEFORE, SteadyState, general
from .space import Timing

NO_START = (
    "There is no density: the networks of the steady state at time zero did not converge. v does "
    "not depend on them."
)


class Given(NamedTuple):
    model: Transition
    size: Size
    timing: Timing
    host: GeneralRecipe
    """For the agents at the horizon."""
    last: Weights
    last_density: Network | None
    start: Start | None
    missing_density: str | None


class Ends:
    """The steady states that a transition needs: none, one or two."""

    def __init__(self, model: Transition, clock: Clock, settings: Settings, size: Size) -> None:
        self.clock, self.model, self.settings, self.size = clock, model, settings, size
        model = self.model
        self.after = SteadyState(model.after, settings, AFTER) if model.terminal is None else None
        self.before = self.after if model.returns and self.after else None
        if not (self.before or model.no_start):
            self.before = SteadyState(model.before, settings, BEFORE)
        self.all = list(dict.fromkeys(filter(None, (self.before, self.after))))

    def usual_prices(self, weights: Weights) -> dict[str, float]:
        known = getattr(self.model.after, "central_prices", {})
        for end in self.all:
            known = known | end.prices(weights)
        return {name: known[name] for name in self.model.prices}

    def in_use(self, given: Given) -> list[SteadyState]:
        return [x for x in self.all if x is self.after or given.missing_density != NO_START]

    def _missing_density(self, weights: Weights) -> str | None:
        if not self.before:
            return self.model.no_start
        is_needed = self.model.prices or self.before is self.after
        if not (is_needed or self.before.has_converged(weights)):
            return NO_START
        return self.before.missing_density(weights)

    def given(self, weights: Weights) -> Given:
        model, missing, network = self.model, self._missing_density(weights), None
        start = self.before.start(weights, model) if self.before and not missing else None
        if self.after:
            host, last = self.after.agents(weights), self.after.own(weights)
            network = None if self.after.missing_density(weights) else host.density.network
            # A correction would move the log of thin tails far, and the path's network with it.
            last.pop(host.density.network.name + CHANGE, None)
            last["log_mass"] = last["log_mass"] + np.log(self.after.crowding(weights))
        else:
            agents = model.agents_at(model.length, self.usual_prices(weights))
            host = general(agents, self.settings, bool(model.prices))
            host.value.first_scale = terminal.scale_of(host.value, model.length)
            last = host.tensors(host.initial(np.random.default_rng(0)))
        return Given(model, self.size, Timing(self.clock), host, last, network, start, missing)
