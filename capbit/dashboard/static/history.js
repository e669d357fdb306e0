// One agent's last few minutes, in a dialog.

import { draw, line } from "./charts.js";
import { fill, fillLegend, find, fromTemplate, setText } from "./dom.js";
import { STATES } from "./words.js";

const dialog = find("#history");
const styleOf = (kind) => (kind === "grant" ? "granted" : kind);

// Not `dialog.open`: the close event comes late, and a view that arrived first would reopen it.
let opened = false;
dialog.addEventListener("close", () => (opened = false));

export function showHistory(agent) {
  setText(find("h2", dialog), agent.name);
  setText(find(".pill", dialog), agent.state);
  find(".pill", dialog).className = `pill ${STATES[agent.state].tone}`;
  setText(find("p", dialog), STATES[agent.state].meaning);
  if (!opened) dialog.showModal();
  opened = true;
  const spanS = Math.min(Math.max(-agent.times[0], 10), 3600);
  fill(find(".charts", dialog), agent.charts, () => fromTemplate("history-chart"), (section, chart) => {
    const { name, symbol, lines, now } = chart;
    setText(find("h3", section), name);
    const entries = Object.entries(now).map(([kind, value]) => ({ key: styleOf(kind), name: kind, value }));
    fillLegend(find(".legend", section), entries);
    const kinds = ["demand", "grant", "average", "optimum"];
    const traces = kinds.flatMap((kind) => line(styleOf(kind), agent.times, lines[kind], symbol));
    const element = find(".chart", section);
    element.ariaLabel = `Its grant and demand of ${name} over time`;
    draw(element, traces, { spanS, symbol });
  });
}
