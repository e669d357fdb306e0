"""An agent's private cost or utility: how it is written, checked and answered to a price."""

from capbit_agent.costs.camera import camera_formula
from capbit_agent.costs.curve import CostError, Curve, used_resources
from capbit_agent.costs.formula import Formula, parse_formula
from capbit_agent.costs.function import FunctionCurve
from capbit_agent.costs.preference import Preference

__all__ = [
    "CostError",
    "Curve",
    "Formula",
    "FunctionCurve",
    "Preference",
    "camera_formula",
    "parse_formula",
    "used_resources",
]
