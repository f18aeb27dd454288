"""Every family, by its name."""

from dataclasses import replace

from ..models import InputError
from ..models.declared.diffusion import MAX_STATES
from ..models.errors import require_choice, require_count
from .answers import (
    aggregate_risk,
    choices,
    controls,
    densities,
    diffusions,
    economies,
    ill_posed,
    jumps,
    many,
    options,
    policy,
    systems,
    tails,
    transitions,
    unbounded,
)
from .known import Family

_MODULES = (
    *(diffusions, choices, controls, densities, unbounded, tails, many),
    *(systems, economies, options, transitions, jumps, policy, aggregate_risk, ill_posed),
)

QUICK = (
    *("wells", "pareto", "payoff_jump", "uniform_entry", "square_root", "american_put"),
    *("ornstein_uhlenbeck", "two_states", "merton", "births_and_deaths", "time_to_exit"),
    *("wells_no_death", "dividends", "consol", "firm_sizes", "contract", "growth"),
    *("european", "complex_payoff"),
)
"""A subset on which one seed takes under two minutes of two cores, for both of our methods."""


def families() -> dict[str, Family]:
    """The families by name, each with its kind, its states and how its answer is known.

    Returns:
        A `Family` under each name.

    Example:
        >>> suite.families()["two_states"].states
        2
    """
    return {each.name: each for module in _MODULES for each in module.FAMILIES}


def family_named(name: str) -> Family:
    """A name from `families`, or one with a number of states, as in "orchard:4"."""
    plain, colon, count = str(name).partition(":")
    require_choice("family", plain, listed := families())
    if not colon:
        return listed[plain]
    if not listed[plain].any_states:
        others = ", ".join(x.name for x in listed.values() if x.any_states)
        raise InputError(
            f"The family {plain} has a fixed number of states. These take any: {others}."
        )
    states = int(count) if count.isdecimal() else count
    require_count(f"The number of states of {plain}", states, 2, MAX_STATES)
    return replace(listed[plain], name=name, states=int(states), stream=plain)
