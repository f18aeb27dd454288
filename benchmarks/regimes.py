"""How the classical solver's time grows with the number of regimes, at 129 nodes of wealth.

The regimes are levels of income, and step to their neighbours as a discretised diffusion does.
"""

import numpy as np
from common import best_effort, publish, timed

from macropinn import fd, models

COUNTS, NODES = (64, 100, 128, 256, 512, 1000), 129


def saver(count):
    rates, lower = np.zeros((count, count)), np.arange(count - 1)
    rates[lower, lower + 1] = rates[lower + 1, lower] = count**2 / 200
    return models.Diffusion(
        states={"a": (0, 20), "z": models.Regimes(np.linspace(0.5, 1.5, count), rates)},
        controls={"c": models.Control(low=0, rule=lambda v_a: v_a**-0.5)},
        drift={"a": lambda a, z, c: z + 0.03 * a - c},
        payoff=lambda c: -1 / c,
        discount=0.05,
        boundaries={"a": ("constrain", "constrain")},
    )


def main():
    best_effort(fd.solve, saver(COUNTS[0]), grid=NODES)
    seconds = [timed(best_effort, fd.solve, saver(x), grid=NODES)[1] for x in COUNTS]
    publish("regimes", ["regimes", *map(str, COUNTS)], [["seconds", *seconds]])
    print(
        f"Time grows as the count to the power {np.polyfit(*np.log([COUNTS, seconds]), 1)[0]:.2f}."
    )


if __name__ == "__main__":
    main()
