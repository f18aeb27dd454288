"""An insurer chooses when to pay out its reserves, and is ruined when they run out.

Source: De Finetti (1957)

v is the value of the dividends. It is best to pay all reserves above a barrier, `pay_threshold`.

The entrants are not De Finetti's, and leave v as it is. They give a cross-section of insurers.
"""

from macropinn import models
from macropinn.models import Parameter

model = models.Diffusion(
    parameters={
        "mu": Parameter(0.1, about="mean profit"),
        "sigma": Parameter(0.3, low=0, about="volatility of profit"),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "x_max": Parameter(5.0, low=0, about="highest reserves"),
        "x_new": Parameter(0.5, low=0, about="reserves of entrants"),
    },
    states={"x": (0, lambda x_max: x_max)},
    drift={"x": lambda mu: mu},
    volatility={"x": lambda sigma: sigma},
    payoff=0,
    discount=lambda rho: rho,
    boundaries={"x": ("absorb", "reflect")},
    jumps={"pay": models.Push({"x": -1}, cost=-1)},
    entry=models.Point({"x": lambda x_new: x_new}),
)
