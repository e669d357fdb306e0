"""Lays flags over `CAPBIT_*` variables, and those over a file."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from capbit_common.config._files import read_toml
from capbit_common.config._table import Layer, Table, normal_entries

#: A TOML file, or the same table given from Python.
Source = Path | str | Mapping[str, Any]

#: Ways to say one thing: overriding any of them overrides them all.
_RIVALS = (("password", "password_file"), ("cost", "utility", "weight"))


def open_table(
    source: Source | None,
    variables: Collection[str] = (),
    overrides: Mapping[str, object] | None = None,
    environ: Mapping[str, str] | None = None,
) -> Table:
    """The top-level table. `variables` are the keys that a `CAPBIT_*` variable may set.

    A table from Python says all that its program means, so it ignores the process's variables.
    """
    if environ is None:
        environ = {} if isinstance(source, Mapping) else os.environ
    if source is None or isinstance(source, Mapping):
        file, entries = None, normal_entries(source or {})
    else:
        file = Path(source)
        entries = read_toml(file)

    from_variables = {
        key: text for key in variables if (text := environ.get(f"CAPBIT_{key.upper()}", "")).strip()
    }
    from_flags = {key: value for key, value in (overrides or {}).items() if value is not None}
    layers: dict[str, Layer] = {}
    for layer, given in ((Layer.VARIABLE, from_variables), (Layer.FLAG, from_flags)):
        for rivals in _RIVALS:
            if not given.keys().isdisjoint(rivals):
                entries = {key: value for key, value in entries.items() if key not in rivals}
        entries.update(given)
        layers.update(dict.fromkeys(given, layer))
    return Table(entries, place=(str(file),) if file else (), file=file, layers=layers)
