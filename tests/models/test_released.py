"""Members that a release's API reference showed, and that today's leaves out."""

import numpy as np
import pytest

from macropinn import models, pinn

SHOWN = {
    "merton": "require_pointwise narrow_definitions constants totals fingerprint",
    "huggett": "ranges agents scope gaps fingerprint",
    "contract": "terms box given_ends residual_roles varies probe fingerprint",
    "aiyagari_shock": "base before after no_start returns agents scope length is_alike inherited "
    "totals_taken values gaps cut_at fingerprint",
}


@pytest.mark.parametrize("name", SHOWN)
def test_each_is_still_there(name):
    model = models.by_name(name)
    assert [x for x in SHOWN[name].split() if not hasattr(model, x)] == []


def test_those_of_a_run_are_too():
    shown = "weights start_from reopen resume load train residuals evaluate unmet dataset"
    assert all(hasattr(pinn.Run, x) for x in shown.split())


def test_the_views_give_what_they_gave():
    huggett = models.by_name("huggett")
    assert huggett.gaps({"r": 0.01}, {"wealth": 0.3}) == [0.3]
    assert np.isnan(huggett.gaps({"r": 0.01}, {}))
    shock = models.Transition(huggett, 10, {"gamma": lambda t: 2 + np.exp(-t)})
    assert shock.totals_taken == ["wealth"] and {"mass", "wealth"} <= {*shock.inherited}
    assert shock.gaps(1.0, {"r": 0.01}, {"wealth": 0.2, "other": 1.0}) == [0.2]
