"""The productivity of firms in `aiyagari` falls without warning, and recovers.

Source: Achdou, Han, Lasry, Lions and Moll (2022)

Households learn the whole path at time zero. The interest rate clears the market for capital at
every date, and the economy returns to its steady state.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

model = models.Transition(
    models.by_name("aiyagari"),
    parameters={
        "fall": Parameter(0.03, high=1, about="first fall in productivity, as a share"),
        "recovery": Parameter(0.2, low=0, about="rate of recovery"),
        "T": Parameter(200.0, low=0, about="horizon"),
    },
    horizon=lambda T: T,
    paths={"A": lambda t, A, fall, recovery: A * (1 - fall * np.exp(-recovery * t))},
)
