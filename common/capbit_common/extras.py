"""Heavy parts are optional, and a command that lacks one says what to install."""

from importlib.util import find_spec

from capbit_common.errors import CapbitError

_MODULES = {
    "lab": ("scipy", "matplotlib"),
    "broker": ("amqtt",),
    "dashboard": ("starlette", "uvicorn", "prometheus_client", "plotly"),
    "docker": ("docker",),
    "secure": ("cryptography",),
}


def has_extra(extra: str) -> bool:
    return all(find_spec(module) is not None for module in _MODULES[extra])


def require_extra(extra: str, purpose: str) -> None:
    if not has_extra(extra):
        raise CapbitError(f"{purpose} needs the '{extra}' extra: pip install 'capbit[{extra}]'")
