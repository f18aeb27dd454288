"""The gallery's models with controls or prices, by both methods."""

import numpy as np
from common import best_effort, choose, one_core_each, publish, timed

from macropinn import compare, data, estimate, fd, models, pinn
from macropinn.suite.known import around

NAMES = ("bank_declared", "aiyagari_diffusion", "aiyagari", "hopenhayn", "huggett", "merton")
SEEDS = range(5)
DRAWS = range(2000, 2008)


def _prices(model):
    return list(getattr(model, "prices", ()))


def classical():
    rows = []
    for name in NAMES[::-1]:
        model = models.by_name(name)
        solution, seconds = timed(fd.solve, model, repeats=3)
        stated, fields = data.uncertainty_of(solution), data.field_uncertainty_of(solution)
        prices = ", ".join(
            f"{x} = {float(solution[x]):.7g} ± {stated[x]:.0e}" for x in _prices(model)
        )
        graded = max(fields[x] for x in model.outline.graded)
        grid = " x ".join(map(str, data.summary(solution)["settings"]["grid"]))
        rows.append([name, prices, f"{graded:.0e}", grid, seconds])
    model = models.by_name("aiyagari")
    truth = {"rho": 0.055, "gamma": 2.5}
    solved = fd.scalars(model.replace(**truth))
    found, seconds = timed(
        estimate.fit, model, list(truth), {x: solved[x] for x in ("r", "wealth_squared")}
    )
    worst = max(abs(x / truth[k] - 1) for k, x in estimate.summary(found)["estimates"].items())
    rows.append(["aiyagari: estimating rho and gamma", f"both within {worst:.0e}", "", "", seconds])
    publish("gallery_fd", ["model", "prices", "largest stated field error", "nodes", "s"], rows)


def _against_finer(job):
    """The true and the stated error of each quantity, against a much finer solution."""
    name, seed = job
    rng = np.random.default_rng(seed)
    if name == "bank_declared":
        model = around(rng, name, alpha=1.15, c_f=1.2, c_e=1.2, phi=1.2, sigma=1.4)
        finer = fd.solve(models.Bank(**model.to_dict()), grid="3200x400")
    else:
        model = around(rng, name, gamma=1.6, rho=1.3, reversion=1.6, sigma=1.4, delta=1.4)
        finer = best_effort(fd.solve, model, tolerance=1e-9)
    solution = fd.solve(model)
    scalars = [*model.prices, *(x for x in model.agents.moments if x in finer)]
    stated, mesh = (
        data.uncertainty_of(solution),
        {x: np.linspace(*ends, 400) for x, ends in model.outline.box.items()},
    )
    found = {
        x: [abs(float(solution[x] / finer[x]) - 1), stated[x] / float(finer[x])] for x in scalars
    }
    for x in model.outline.graded:
        ours, theirs = (each[x].interp(mesh) for each in (solution, finer))
        found[x] = [
            float(np.linalg.norm(ours - theirs) / np.linalg.norm(theirs)),
            solution[x].relative_uncertainty,
        ]
    return found


def two_states():
    """No closed form is known for these, so `bank` checks one, and a finer grid the other."""
    rows = []
    for name in NAMES[:2]:
        draws = list(one_core_each(_against_finer, [(name, seed) for seed in DRAWS]))
        for quantity in draws[0]:
            true, stated = np.transpose([each[quantity] for each in draws])
            inside = f"{(true <= stated).sum()} of {len(draws)}"
            rows.append(
                [name, quantity, inside, f"{np.median(stated / true):.1f}", f"{true.max():.0e}"]
            )
    publish(
        "gallery_two_states",
        ["model", "quantity", "inside", "median stated / true", "worst true error"],
        rows,
    )


def _trained(job):
    name, seed = job
    model = models.by_name(name)
    network = best_effort(pinn.solve, model, seed=seed, progress=False)
    graded = compare.errors(network, fd.solve(model))
    found = {x: graded[x] for x in (*graded.fields, *_prices(model))}
    if "r" in found:
        found["r"] = abs(graded.scalars["r"].candidate - graded.scalars["r"].reference)
    return found | {"seconds": network.seconds, "converged": bool(network.converged)}


def networks():
    """The worst of five seeds. The error of r is absolute, and all others are relative."""
    jobs = [(name, seed) for name in NAMES for seed in SEEDS]
    found, rows = list(one_core_each(_trained, jobs)), []
    for k, name in reversed(list(enumerate(NAMES))):
        runs, model = found[k * len(SEEDS) : (k + 1) * len(SEEDS)], models.by_name(name)
        worst = {x: max(each[x] for each in runs) for x in runs[0]}
        controls = [x for x in model.outline.graded if x not in ("v", "g", "g_c")]
        listed = [
            ", ".join(f"{x} {worst[x]:.0e}" for x in each) for each in (controls, _prices(model))
        ]
        converged = f"{sum(each['converged'] for each in runs)} of {len(runs)}"
        rows.append(
            [
                name,
                converged,
                f"{worst['v']:.0e}",
                listed[0],
                f"{worst['g_c']:.0e}",
                listed[1],
                f"{worst['seconds']:.0f}",
            ]
        )
    publish(
        "gallery_pinn",
        ["model", "converged", "v", "controls", "g_c", "prices", "longest s"],
        rows,
        found,
    )


if __name__ == "__main__":
    choose([classical, two_states, networks])
