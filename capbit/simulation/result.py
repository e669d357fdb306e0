"""A run as `--json` prints it, beside the central optimum where SciPy is installed."""

from typing import Any

import numpy as np

from capbit.console import state_of
from capbit.optimum import best_shares, relative_error
from capbit.simulation.run import Run
from capbit_common.errors import CapbitError
from capbit_common.extras import has_extra


def summarise(run: Run) -> dict[str, Any]:
    result = state_of(run.status)
    del result["phase"]
    names = list(result["resources"])
    nothing = dict.fromkeys(names, 0.0)
    agents = result["agents"]
    for name in run.script.profiles.keys() - agents.keys():
        last = run.script.departed.get(name)
        agents[name] = {
            "state": "not admitted" if name in run.script.present else "left",
            "average": dict(zip(names, last.average)) if last else dict(nothing),
            "demand": dict(nothing),
            "grant": dict(nothing),
        }
    result["agents"] = {name: agents[name] for name in run.script.profiles}
    if has_extra("lab"):
        try:
            _compare_with_optimum(run, result)
        except CapbitError as error:
            result["warnings"].append(f"no optimum to compare with: {error}")
    return result


def _compare_with_optimum(run: Run, result: dict[str, Any]) -> None:
    site, agents = run.script.scenario.site, result["agents"]
    cast = [p for p in run.script.cast if agents[p.name]["state"] != "not admitted"]
    if not cast:
        return
    preferences, best = best_shares(site, cast, [r.capacity for r in run.status.resources])
    for profile, shares in zip(cast, best.tolist()):
        agents[profile.name]["optimum"] = dict(zip(result["resources"], shares))
    shares_by_kind = {
        kind: [list(agents[profile.name][kind].values()) for profile in cast]
        for kind in ("average", "grant")
    }
    for kind, shares in shares_by_kind.items():
        errors = relative_error(shares, best).tolist()
        for resource, error in zip(result["resources"].values(), errors):
            resource[f"{kind}_error"] = error
    if site.objective == "cost":
        paid, least = (
            sum(preference.value(x) for preference, x in zip(preferences, shares))
            for shares in (shares_by_kind["average"], best.tolist())
        )
        if least > 0 and np.isfinite(paid / least):
            result["cost_ratio"] = paid / least
