"""A firm pays a fixed cost to change its price, and now and then gets to do so for free.

Source: Golosov and Lucas (2007), in the quadratic form of Alvarez and Lippi (2014)

x is the gap between the firm's log price and the best one, which costs it curvature x^2. The firm
waits while x is inside a band, and on its edges it pays to set x to `reset`. The free chances are
Calvo's (1983).
"""

from macropinn import models
from macropinn.models import Control, Parameter

ANY_GAP = Control(lambda x_max: -x_max, lambda x_max: x_max)

model = models.Diffusion(
    parameters={
        "mu": Parameter(-0.02, about="drift of the gap, or minus inflation"),
        "sigma": Parameter(0.1, low=0, about="volatility of the gap"),
        "curvature": Parameter(20.0, low=0, about="loss of profit, over the squared gap"),
        "cost": Parameter(0.05, low=0, about="cost of changing the price"),
        "rho": Parameter(0.05, low=0, about="discount rate"),
        "free": Parameter(0.5, low=0, closed_low=True, about="rate of free changes"),
        "x_max": Parameter(0.5, low=0, about="largest gap"),
    },
    states={"x": (lambda x_max: -x_max, lambda x_max: x_max)},
    drift={"x": lambda mu: mu},
    volatility={"x": lambda sigma: sigma},
    payoff=lambda x, curvature: -curvature * x**2,
    discount=lambda rho: rho,
    jumps={
        "reprice": models.Impulse(
            choose={"reset": ANY_GAP}, to={"x": lambda reset: reset}, cost=lambda cost: cost
        ),
        "calvo": models.Jump(
            rate=lambda free: free, choose={"reset": ANY_GAP}, to={"x": lambda reset: reset}
        ),
    },
    moments={"x_squared": lambda x: x**2},
)
