"""Write data/references: fine solves, thinned to a size that ships. Run by `make references`."""

from pathlib import Path

import numpy as np

from macropinn import data, fd, models
from macropinn.data import datasets
from macropinn.fd.core import uncertainty
from macropinn.models import bank
from macropinn.models.quadrature import trapezoid_weights

FOLDER = Path(__file__).parents[1] / "data/references"


def _shares(fine, coarse):
    """How each fine node's mass is split between the coarse nodes around it."""
    return np.array([np.interp(fine, coarse, unit) for unit in np.eye(coarse.size)])


def _rounded(values, bits=20):
    """Zeros in the last digits let the file compress."""
    mantissa, exponent = np.frexp(values)
    return np.ldexp(np.round(mantissa * 2**bits) / 2**bits, exponent)


def thinned_bank():
    fine = fd.solve(models.Bank(), grid="6401x601")
    kept = fine.isel(e=slice(None, None, 8), z=slice(None, None, 3))
    old, new = ([x["e"].to_numpy(), x["z"].to_numpy()] for x in (fine, kept))
    masses = (
        _shares(old[0], new[0])
        @ (fine["g"].to_numpy() * trapezoid_weights(old))
        @ _shares(old[1], new[1]).T
    )
    exits = kept["exits"].to_numpy() > 0
    g = np.where(exits, 0, masses) / trapezoid_weights(new)
    g *= float(fine["mass"]) / (g * trapezoid_weights(new)).sum()
    found = bank.answer(
        models.Bank(), *new, v=kept["v"].to_numpy(), g=g, exits=exits, scalars=data.scalars_of(fine)
    )
    thin = datasets.assemble(models.Bank(), found)
    for name in ("g", "g_c", "labor", "drift_e"):
        thin[name].data = _rounded(np.where(np.abs(thin[name]) < 1e-14, 0, thin[name]))
    uncertainty.attach_distances(thin, [(fine, 1.0)], floor=0)
    uncertainty.add_own(thin, fine)
    return thin.assign_attrs(fine.attrs)


if __name__ == "__main__":
    data.save(thinned_bank(), FOLDER / "bank.nc")
    data.save(fd.solve(models.BrunnermeierSannikov()), FOLDER / "bs.nc")
