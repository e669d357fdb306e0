"""Reads the control unit's file. docs/configuration.md is the reference."""

from capbit_control.config._site import (
    CONTROL_KEYS,
    SCENARIO_KEYS,
    SITE_VARIABLES,
    ControlConfig,
    by_column,
    load_control,
    read_site,
)

__all__ = [
    "CONTROL_KEYS",
    "SCENARIO_KEYS",
    "SITE_VARIABLES",
    "ControlConfig",
    "by_column",
    "load_control",
    "read_site",
]
