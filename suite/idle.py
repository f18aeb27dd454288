"""A model with a part that changes nothing: a death rate of zero, regimes, a control or a state."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ..models import Control, Diffusion, Equilibrium, Fluctuations, Point, Regimes
from ..models.arrays import Array
from .known import Exact, Known
from .signatures import combined, named
from .units import agents_in

IDLE = "idle"
"""The name of the part that is added."""
IDLE_VOLATILITY = 0.3
"""On (0, 1) the idle state then mixes in a few units of time, as most drawn states do."""


def _with_agents(model: Any, change: Callable[[Diffusion], Diffusion]) -> Any:
    if isinstance(model, Diffusion):
        return change(model)
    if isinstance(model, Equilibrium):
        return model.copy_with(diffusion=change(model.diffusion))
    if isinstance(model, Fluctuations):
        return model.copy_with(model=_with_agents(model.model, change))
    start = model.start and _with_agents(model.start, change)
    return model.copy_with(model=_with_agents(model.model, change), start=start)


def zero_death(known: Known) -> Known:
    return replace(known, model=_with_agents(known.model, lambda x: x.copy_with(death=0.0)))


def idle_control(known: Known) -> Known:
    """It costs something and does nothing, so it is zero."""

    def change(agents: Diffusion) -> Diffusion:
        return agents.copy_with(
            controls={**agents.controls, IDLE: Control(-1.0, 1.0, rule=0.0)},
            payoff=combined(lambda payoff, u: payoff - u**2 / 2, agents.payoff, named(IDLE)),
        )

    return replace(known, model=_with_agents(known.model, change))


def _with_state(
    known: Known, state: Any, volatility: dict[str, float], size: float, uniform: Exact
) -> Known:
    """The new state comes last. It is independent of the others, and `uniform` is its law.

    `size` is its length, or its number of regimes, over which entrants are spread.
    """

    def spread(entry: Any) -> Any:
        if isinstance(entry, Point):
            return replace(entry, at={**entry.at, IDLE: 0.0})
        return combined(lambda density: density / size, entry)

    def change(agents: Diffusion) -> Diffusion:
        entry = [*map(spread, agents.entries.values())]
        return agents.copy_with(
            states={**agents.states, IDLE: state},
            volatility={**agents.volatility, **volatility},
            entry=entry[0] if len(entry) == 1 else entry or None,
        )

    def ignoring(exact: Exact) -> Callable[..., Array]:
        return lambda *at: exact(*at[:-1])

    # Entrants at a point are not spread evenly over the new state.
    g_c = None if agents_in(known.model).entry_points else known.g_c
    return replace(
        known,
        model=_with_agents(known.model, change),
        v=known.v and ignoring(known.v),
        g_c=g_c and (lambda *at: g_c(*at[:-1]) * uniform(at[-1])),
        fields={name: ignoring(x) for name, x in known.fields.items()},
        # A result has thresholds only in one state.
        scalars={k: x for k, x in known.scalars.items() if "_threshold" not in k},
    )


def idle_regimes(known: Known) -> Known:
    return _with_state(known, Regimes([0, 1], [[0, 1], [1, 0]]), {}, 2.0, lambda z: (z + 1) / 2)


def idle_state(known: Known) -> Known:
    return _with_state(known, (0.0, 1.0), {IDLE: IDLE_VOLATILITY}, 1.0, lambda y: y)
