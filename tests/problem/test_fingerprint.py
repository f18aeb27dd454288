"""Every edit to a model is seen, by a sweep and by a checkpoint."""

import json

import numpy as np
import pytest
from scipy.interpolate import interp1d

from macropinn import data, fd, models, pinn, sweep
from macropinn.models import Diffusion, InputError, Slope, System, Transition, catalog
from macropinn.problem import fingerprint

pytestmark = pytest.mark.filterwarnings("ignore::macropinn.models.MacropinnWarning")


def firm(payoff=lambda x, k: k * x**2, **changes):
    plain = {
        "parameters": {"k": 1.0},
        "states": {"x": (0, 1)},
        "drift": {"x": lambda x: 0.5 - x},
        "volatility": {"x": 0.2},
        "discount": 0.1,
    }
    return Diffusion(payoff=payoff, **plain | changes)


def narrowly_edited():
    return firm(lambda x, k: k * x**2 + np.maximum(1e-3 - x, 0))


def tabled(dip):
    table = [0, 0.5, 0.5 + 1e-9, 0.5 + 2e-9, 1], [0, 1, 1 - dip, 1, 0]
    return firm(lambda x: np.interp(x, *table))


def interpolated(height):
    table = interp1d([0, 0.001, 0.002, 1], [0, height, 0, 1])
    return firm(lambda x: table(x))


def system(guess=1.0, at=0.5):
    return System(
        states={"x": (0, 1)},
        unknowns={"u": guess},
        scalars={"m": guess},
        equations={"u": lambda u, u_xx, m: u_xx - u + m},
        conditions={"level": lambda u: max(u(0.5), u(at) - 9) - 1},
    )


def edits(one, other):
    return fingerprint.edits(*map(fingerprint.digests_of, (one, other)))


EDITS = [
    (firm(), narrowly_edited(), "payoff"),
    (firm(), firm(lambda x, k: k * x**2 + (k - 1) * x), "payoff"),
    (*(firm(lambda x, k, n=n: x if k < 5 else n * x) for n in (1, 2)), "payoff"),
    (*(firm(lambda x, k, n=n: x if int(k) < 5 else n * x) for n in (1, 2)), "payoff"),
    (firm(), firm(lambda x, k: k * np.interp(x, x, x) ** 2), "payoff"),
    (tabled(0), tabled(1), "payoff"),
    (interpolated(0), interpolated(1), "payoff"),
    (firm(), firm(death=0.1), "death"),
    (firm(), firm(boundaries={"x": ("absorb", Slope(0))}), "x's end 0"),
    (system(), system(at=0.6), "conditions['level']"),
    (
        *(
            Transition(firm(), 1, {"k": lambda t, n=n: 1 + (abs(t - 0.5) < n)})
            for n in (1e-6, 2e-6)
        ),
        "paths['k']",
    ),
    (*(Transition(firm(), 1, start=x) for x in (firm(), narrowly_edited())), "start's payoff"),
]


@pytest.mark.parametrize(("one", "other", "label"), EDITS)
def test_an_edit_is_seen_and_named(one, other, label):
    assert edits(one, other) == [label]


def test_what_is_no_edit_is_not_taken_for_one():
    def renamed(k, x):
        square = x**2  # With a comment.
        return square * k

    calls = []

    def counting(x):
        calls.append(1)
        return np.interp(x, [0, 1], [0, 1])

    assert not edits(firm(), firm(renamed)) and not edits(system(), system(guess=2.0))
    assert not edits(tabled(1), tabled(1)) and not edits(firm(counting), firm(counting))


def test_a_digest_keeps_its_meaning():
    """Stored sweeps and checkpoints hold it, so a change here would refuse them."""
    assert fingerprint.digests_of(firm())["payoff"]["symbolic"] == "ad7533543892fcae"


@pytest.fixture
def edited_aiyagari(tmp_path):
    code = catalog.about(models.by_name("aiyagari")).code
    edited = code.replace("r * a - c", "r * a - c + 0.02 * np.maximum(0.2 - a, 0)")
    assert edited != code
    for folder, text in (("plain", code), ("edited", edited)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "mine.py").write_text(text)
    return [models.by_name(f"{tmp_path / x}/mine.py:model") for x in ("plain", "edited")]


def test_a_sweep_refuses_an_edited_model_and_an_old_folder_goes_on(edited_aiyagari, tmp_path):
    (plain, edited), cases, folder = edited_aiyagari, [{"gamma": 2.0}], tmp_path / "family"
    assert plain.fingerprint() == edited.fingerprint()
    sweep.run(plain, cases, folder, workers=1)
    manifest = json.loads((folder / "sweep.json").read_text())
    del manifest[fingerprint.KEY]
    (folder / "sweep.json").write_text(json.dumps(manifest))
    assert (sweep.run(plain, cases, folder)["status"] == "converged").all()
    with pytest.raises(InputError, match=r"another model: they differ in define\['saving'\]"):
        sweep.run(edited, cases, folder)


@pytest.mark.usefixtures("no_stated_errors")
def test_a_checkpoint_refuses_an_edited_model(tmp_path):
    one, other = (firm(lambda x, k, n=n: x if k < 5 else n * x) for n in (1, 2))
    pinn.Run(one).save(path := tmp_path / "run.npz")
    assert pinn.load(path, one).recipe.model is one
    for attempt in (lambda: pinn.load(path, other), lambda: pinn.solve(other, checkpoint=path)):
        with pytest.raises(InputError, match="another model: they differ in payoff"):
            attempt()


def test_a_stored_solution_knows_an_edited_model(tmp_path):
    data.save(fd.solve(firm()), tmp_path / "firm.nc")
    with pytest.raises(InputError, match="another model"):
        fd.simulate(data.load(tmp_path / "firm.nc"), model=narrowly_edited())
