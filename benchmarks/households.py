"""Huggett's and Aiyagari's economies by the script that everyone uses, beside our solver."""

import numpy as np
from common import choose, publish, timed

from macropinn import fd, models
from macropinn.suite.answers.households import extrapolated, refined, solve, wide_bracket


def race():
    """Each refined script gets the fewest nodes that bring its r within 1e-6."""
    rows = []
    for name in ("huggett", "aiyagari"):
        model = models.by_name(name)
        p = model.to_dict()
        truth = extrapolated([x[0] for x in refined(p, 4000, 3, 1e-13)])
        usual, seconds = timed(solve, p, 1000, 1, wide_bracket(p), repeats=5)
        found = {"1,000 uniform nodes": (usual[0], seconds)}
        for grids, warm in ((2, False), (2, True), (3, True)):
            for first in 125 * 2 ** np.arange(8):
                solutions, seconds = timed(refined, p, first, grids, warm=warm, repeats=5)
                if abs((r := extrapolated([x[0] for x in solutions])) - truth) < 1e-6:
                    break
            sizes = ", ".join(str(first << k) for k in range(grids))
            found[f"graded: {sizes} cells, {'warm' if warm else 'cold'}"] = r, seconds
        ours, seconds = timed(fd.solve, model, repeats=20)
        found["fd.solve"] = float(ours["r"]), seconds
        rows += [
            [name, method, f"{r:.7f}", f"{abs(r - truth):.0e}", taken, taken / seconds]
            for method, (r, taken) in found.items()
        ]
    publish("households", ["model", "method", "r", "error", "seconds", "over fd.solve"], rows)


if __name__ == "__main__":
    choose([race])
