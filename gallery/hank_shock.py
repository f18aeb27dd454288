"""The central bank of `hank` cuts its interest rate without warning.

Source: Auclert, Rognlie and Straub (2024)

The shock to the Taylor rule fades at a constant rate. Output, the real rate and inflation clear
the conditions at every date. Inflation looks forward, so it jumps at time zero.
"""

import numpy as np

from macropinn import models
from macropinn.models import Parameter

model = models.Transition(
    models.by_name("hank"),
    parameters={
        "size": Parameter(-0.01, about="first shock to the nominal rate"),
        "decay": Parameter(0.5, low=0, about="rate at which the shock fades"),
        "T": Parameter(60.0, low=0, about="horizon"),
    },
    horizon=lambda T: T,
    paths={"eps": lambda t, eps, size, decay: eps + size * np.exp(-decay * t)},
)
