"""The paper's recipes at full size, on one core, with their errors over time.

Each part goes on from its checkpoint in out/benchmarks, so it can be stopped and started again.
"""

import json

import torch
from common import OUT, choose, fine_reference

from macropinn import compare, models, pinn

PIECE = {"bs": 60, "bank": 180}
SECONDS = {"bs": float("inf"), "bank": 3600}


def _curve(name):
    torch.set_num_threads(1)
    model, OUT_ = models.by_name(name), OUT
    checkpoint, kept = OUT_ / f"paper_recipe_{name}.npz", OUT_ / f"paper_recipe_{name}.json"
    OUT.mkdir(parents=True, exist_ok=True)
    run, reference = pinn.Run(model, pinn.Settings(recipe="paper")), fine_reference(model)
    curve = json.loads(kept.read_text()) if checkpoint.exists() and kept.exists() else []
    if checkpoint.exists():
        run.resume(checkpoint)
    while not run.state.stop_reason and run.state.seconds < SECONDS[name]:
        run.train(PIECE[name], checkpoint, progress=False)
        point = {key: series[-1] for key, series in run.state.history.items()}
        point |= {"step": run.state.total_steps, "seconds": run.state.seconds}
        try:
            point["errors"] = dict(compare.errors(run.dataset(), reference))
        except models.InputError as error:
            print(f"Step {point['step']} cannot be graded: {error}")
        print(json.dumps(point), flush=True)
        curve.append(point)
        kept.write_text(json.dumps(curve))
    return curve


def bs():
    _curve("bs")


def bank():
    _curve("bank")


if __name__ == "__main__":
    choose([bs, bank])
