"""Share scarce resources among devices over MQTT, with one bit per resource and private costs."""

from importlib import import_module
from typing import TYPE_CHECKING

from capbit_common.errors import BrokerError, CapbitError, ConfigError

if TYPE_CHECKING:
    from capbit._agent import Agent
    from capbit._control_unit import ControlUnit
    from capbit._simulate import simulate

__all__ = ["Agent", "BrokerError", "CapbitError", "ConfigError", "ControlUnit", "simulate"]

# Imported on first use, so that an agent's process never loads numpy.
_MODULES = {"Agent": "_agent", "ControlUnit": "_control_unit", "simulate": "_simulate"}


def __getattr__(name: str) -> object:
    if name not in _MODULES:
        raise AttributeError(f"module 'capbit' has no attribute {name!r}")
    return getattr(import_module(f"capbit.{_MODULES[name]}"), name)
