"""What a model is: the contract, parameters, declarations, and the paper's two models."""

from .bank import Bank
from .bs import BrunnermeierSannikov
from .catalog import Shipped, by_name
from .contract import Model
from .declared.diffusion import Diffusion
from .declared.equilibrium import Equilibrium
from .declared.fluctuations.declaration import Fluctuations
from .declared.parts import (
    MPC,
    Control,
    Gini,
    Impulse,
    Jump,
    Point,
    Push,
    Quantile,
    Regimes,
    Slope,
    TopShare,
    Value,
    Vector,
)
from .declared.system.declaration import System
from .declared.transition.declaration import Transition
from .errors import (
    CannotJudge,
    InputError,
    MacropinnError,
    MacropinnWarning,
    NoEquilibrium,
    NotConverged,
    SolveError,
)
from .parameters import Parameter

__all__ = [
    "Bank",
    "Fluctuations",
    "MPC",
    "Gini",
    "Quantile",
    "TopShare",
    "BrunnermeierSannikov",
    "CannotJudge",
    "Control",
    "Diffusion",
    "Equilibrium",
    "Impulse",
    "InputError",
    "Jump",
    "MacropinnError",
    "MacropinnWarning",
    "Model",
    "NoEquilibrium",
    "NotConverged",
    "Parameter",
    "Point",
    "Push",
    "Regimes",
    "Shipped",
    "Slope",
    "SolveError",
    "System",
    "Transition",
    "Value",
    "Vector",
    "by_name",
]
