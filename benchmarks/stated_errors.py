"""Do the PINN's stated errors hold on the published models?"""

import numpy as np
from common import best_effort, choose, fine_reference, one_core_each, publish

from macropinn import compare, models, pinn

ROUNDING = 1e-9
PUBLISHED = [
    *("bank", "bank_declared", "aiyagari_diffusion", "aiyagari", "hopenhayn", "huggett", "bs"),
    *("cash", "cash_liquidation", "contract", "he_krishnamurthy", "di_tella", "bansal_yaron"),
]
HOW_CLOSE = ["stated within 3", "stated / true"]


def _how_close(pairs):
    """Of the true and stated errors, where either is above rounding."""
    ratios = np.array([b / max(a, 1e-300) for a, b in pairs if max(a, b) > ROUNDING])
    if not ratios.size:
        return ["", ""]
    close = np.sum((ratios > 1 / 3) & (ratios < 3))
    least, most = (f"{float(f'{x:.2g}'):g}" for x in (ratios.min(), ratios.max()))
    return [f"{close} of {ratios.size}", f"{least} to {most}"]


def _against_a_reference(name):
    """The true and stated errors of the quantities that a reference can measure."""
    model = models.by_name(name)
    network = best_effort(pinn.solve, model, progress=False)
    graded = compare.errors(network, fine_reference(model))
    stated, unmeasured = graded.stated_errors(), graded.to_dict()["below_uncertainty"]
    return {x: (graded[x], stated[x]) for x in graded if x in stated and x not in unmeasured}


def networks_published():
    found = dict(zip(PUBLISHED, one_core_each(_against_a_reference, PUBLISHED), strict=True))
    rows = [[name, *_how_close(pairs.values())] for name, pairs in found.items()]
    publish("pinn_stated_errors", ["model", *HOW_CLOSE], rows, found)


if __name__ == "__main__":
    choose([networks_published])
