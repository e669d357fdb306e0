"""The panels that need every cost: Figures 3(c), 4 and 5 of the paper."""

from collections.abc import Iterable
from string import ascii_lowercase

import numpy as np

from capbit.report.charts import DEMAND_COLOUR, GRANT_COLOUR, INK, Chart, Panel, Series, Style
from capbit.report.comparison import KINDS, Comparison
from capbit.report.panels import Panels
from capbit.report.trace import Array

_COLOURS = {"average": DEMAND_COLOUR, "grant": GRANT_COLOUR}
_LABELS = {"average": "average demands", "grant": "grants"}


class CostPanels:
    def __init__(self, panels: Panels, comparison: Comparison) -> None:
        self._panels, self._trace, self._comparison = panels, panels.trace, comparison
        self._measures = comparison.measures
        #: What the policy promises is drawn last, on top.
        self._kinds = sorted(KINDS, key=self._trace.promised.__eq__)

    def slopes(self) -> Panel:
        def series(j: int) -> Iterable[Series]:
            for kind in self._kinds:
                measures = self._measures[kind]
                mean, spread = measures.slope[:, j], measures.slope_spread[:, j]
                band = (mean - spread, mean + spread) if kind == self._trace.promised else None
                yield self._series(kind, mean, band)

        curve = "cost" if self._comparison.is_cost else "utility"
        charts = [
            Chart(name, f"{curve} per {unit or 'unit'}", list(series(j)), scale="settled")
            for j, (name, unit) in enumerate(zip(self._trace.resources, self._trace.units))
        ]
        caption = (
            "The mean slope and one standard deviation each way, among agents whose optimum is "
            "not at a bound. On a site without limits, the band closes at the optimum."
        )
        return Panel("3c-slopes", f"Figure 3(c). Slopes of the agents' {curve}", caption, charts)

    def absolute_errors(self) -> Panel:
        panels = self._panels
        promised, snapshots = (
            self._trace.promised,
            zip(self._trace.snapshots, self._comparison.best),
        )
        errors = [np.abs(getattr(snapshot, promised) - best) for snapshot, best in snapshots]

        def series(j: int) -> Iterable[Series]:
            for kind in self._kinds:
                largest = self._measures[kind].largest_error[:, j] * panels.multiples[j]
                yield Series(f"worst {kind}", panels.rounds, largest, INK, self._style(kind))
            for name in panels.followed(j):
                y = panels.track(name, j, errors)
                yield Series(name, panels.rounds, y, panels.colours[name])

        caption = f"How far some agents' {promised}s are from their optimum, and the worst of all."
        charts = panels.charts(series, "log")
        return Panel("4a-absolute-error", "Figure 4(a). Absolute error", caption, charts)

    def relative_errors(self) -> Panel:
        charts = []
        for j, name in enumerate(self._trace.resources):
            series = [
                self._series(k, 100 * self._measures[k].relative_error[:, j]) for k in self._kinds
            ]
            charts.append(Chart(name, "%", [*series, self._level("5%", 5)], scale="log"))
        caption = "Σ|x − x*| / Σx*, where x* is the optimum. The paper reports below 5%."
        return Panel("4b-relative-error", "Figure 4(b). Relative error", caption, charts)

    def worth(self) -> Panel:
        is_cost = self._comparison.is_cost
        worth = [self._series(kind, self._measures[kind].worth) for kind in self._kinds]
        worth.append(self._level("optimum", float(is_cost)))
        use = [
            self._series(kind, 100 * np.fmin.reduce(self._measures[kind].use, axis=1))
            for kind in self._kinds
        ]
        use.append(self._level("optimum", 100))
        titles = ("cost over the optimum's", "ratio")
        caption = "A ratio below 1 is capacity left unused, not a better optimum."
        if not is_cost:
            titles = ("utility less the optimum's", "difference")
            caption = "Utilities can be negative, so this is a difference and not a ratio."
        charts = [
            Chart(*titles, worth, scale="settled"),
            Chart("use of the least used resource", "% of the optimum's", use, scale="settled"),
        ]
        title = f"Figure 4(c). Total {'cost' if is_cost else 'utility'}, and use"
        return Panel("4c-total-cost", title, caption, charts)

    def histograms(self) -> Panel:
        trace, panels = self._trace, self._panels
        last, best, charts = trace.snapshots[-1], self._comparison.best[-1], []
        for kind in KINDS:
            errors = np.abs(getattr(last, kind) - best) * panels.multiples
            for j, name in enumerate(trace.resources):
                of_users = errors[[j in trace.uses[agent] for agent in last.names], j]
                counts, edges = np.histogram(of_users, 15, (0, of_users.max(initial=0) or 1))
                left, right = edges[:-1], edges[1:]
                bars = (left + right) / 2, counts.astype(float)
                series = Series(_LABELS[kind], *bars, _COLOURS[kind], "bars", (left, right))
                x_label = f"absolute error, {panels.symbols[j]}".rstrip(", ")
                charts.append(
                    Chart(f"({ascii_lowercase[j]}) {name}, {kind}s", "agents", [series], x_label)
                )
        caption = "How many agents end at each distance from their optimum."
        title = f"Figure 5. Absolute errors at round {last.round:,}"
        return Panel("5-error-histograms", title, caption, charts)

    def _series(self, kind: str, y: Array, band: tuple[Array, Array] | None = None) -> Series:
        rounds = self._panels.rounds
        return Series(_LABELS[kind], rounds, y, _COLOURS[kind], self._style(kind), band)

    def _style(self, kind: str) -> Style:
        return "line" if kind == self._trace.promised else "thin"

    def _level(self, label: str, y: float) -> Series:
        return Series(label, self._panels.rounds[[0, -1]], np.array([y, y]), INK, "limit")
