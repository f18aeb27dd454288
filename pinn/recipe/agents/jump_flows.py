"""How many jumps and impulses are made, and how far pushes go, in a unit of time."""

import numpy as np

from ..arrivals import Arrivals
from ..forward import Forward
from ..networks import Networks
from .hjb import Hjb
from .pushing import direction_and_cost


def _pushed(
    hjb: Hjb, forward: Forward, arrivals: Arrivals, networks: Networks, number: int
) -> float:
    """Mass crosses the set at the rate of its flux. On a barrier or an end, the push also takes
    back the motion across it: u = diffusion g from the noise, and any drift of an atom."""
    sample, agents, outputs = hjb.sample, hjb.agents, forward.outputs
    values, own = sample.values(networks)[0], hjb.pushed == number
    speed = np.abs(direction_and_cost(agents, number, sample.beside)[0])
    flux, u, g = (
        values @ x.T / np.where(speed > 0, speed, np.inf)
        for x in (outputs.flux, outputs.u, outputs.g)
    )
    found = (forward.weights * np.abs(flux) * own[:, None]).sum()
    for side, end in enumerate(agents.interval.ends):
        way, waits = 2 * side - 1, (hjb.pushed < 0) & ~hjb.stops.inside
        faces = np.roll(own & (way * hjb.motion.drift[:, side - 1] < 0), -way, axis=0)
        faces[-side] = (
            end.push == agents.problem.process.pushes[number].name
        ) & ~hjb.stops.on_edges[-side]
        found += (u[:, -side] * (faces & waits)).sum()
        outward = (way * hjb.motion.drift[:, -side]).clip(0) * (faces & waits)
        found += ((forward.weights * g).sum(axis=1) * outward)[forward.is_cell].sum()
        if faces[-side].any() and agents.problem.process.jumps:
            for sent, landings in zip(
                arrivals.sent(networks.output), arrivals.landings, strict=False
            ):
                found += (sent * (landings.past(side) @ (faces[-side] / speed[-side, -side]))).sum()
    return float(found)


def jump_flows(
    hjb: Hjb, forward: Forward, arrivals: Arrivals, networks: Networks
) -> dict[str, float]:
    """By name, for all the mass together. `hjb` is at the points of the forward equation."""
    process = hjb.agents.problem.process
    made = arrivals.made(networks.output) if process.landing else []
    made += [_pushed(hjb, forward, arrivals, networks, k) for k in range(len(process.pushes))]
    names = [x.name for x in process.landing] + [x.name for x in process.pushes]
    return dict(zip(names, made, strict=True))
