// A card for each resource: its totals over time, and every agent's share.

import { askForCapacity } from "./change.js";
import { bitStrip, draw, line } from "./charts.js";
import { fill, find, fromTemplate, make, setText } from "./dom.js";
import { STATES, counted, whole } from "./words.js";

const MOST_LABELLED = 8;
const MOST_SPACED = 80;

export function showResources(view, openAgent) {
  fill(find("#resources"), view.resources, () => createCard(openAgent), (card, resource) => {
    card.resource = resource;
    const measured = view.phase === "meter only";
    const use = resource.use === null ? "" : ` (${whole(100 * resource.use)}%)`;
    setText(find("h2", card), resource.name);
    setText(find(".amount b", card), resource.granted);
    const of = resource.limits_only ? "within its limits" : `of ${resource.capacity}${use}`;
    setText(find(".amount span", card), `${measured ? "measured" : "granted"} ${of}`);
    const meter = { fresh: "less metered load", stale: "meter silent" }[resource.meter];
    const details = [`demand ${resource.demand}`, counted(resource.events, "capacity event")];
    if (meter && !(measured && resource.meter === "fresh")) details.push(meter);
    setText(find(".detail", card), details.join(" · "));
    const bit = find(".bit-now", card);
    setText(bit, `bit ${resource.bit}`);
    bit.classList.toggle("set", resource.bit === 1);
    const change = find(".change", card);
    change.hidden = !view.changeable || resource.limits_only;
    change.ariaLabel = `Change capacity of ${resource.name}`;

    const chart = find(".chart", card);
    chart.ariaLabel = `Demand, grants and capacity of ${resource.name} over time`;
    const { lines, symbol } = resource;
    const kinds = resource.limits_only ? ["demand", "granted"] : ["demand", "granted", "capacity"];
    const traces = kinds.flatMap((kind) => line(kind, view.times, lines[kind], symbol));
    draw(chart, [...traces, bitStrip(view.times, lines.bit)], { spanS: view.span_s, symbol });
    showLimits(card, view.changeable);
    showBars(card);
  });
}

function showLimits(card, changeable) {
  const list = find(".limits", card);
  list.hidden = !card.resource.limits.length;
  fill(list, card.resource.limits, () => fromTemplate("limit"), (row, limit) => {
    const [name, figures, change] = row.children;
    const notes = [`${limit.granted} of ${limit.capacity}`];
    if (limit.holds) notes.push(`holds back ${counted(limit.holds, "agent")}`);
    if (limit.meter === "stale") notes.push("meter silent");
    row.className = limit.use > 1.001 ? "bad" : "";
    row.style.setProperty("--depth", limit.depth);
    row.style.setProperty("--part", `${100 * Math.min(limit.use ?? 0, 1)}%`);
    setText(name, limit.label);
    setText(figures, notes.join(" · "));
    change.hidden = !changeable;
    change.ariaLabel = `Change capacity of ${limit.name}`;
    change.onclick = () => askForCapacity(limit);
  });
}

function createCard(openAgent) {
  const card = fromTemplate("resource");
  const bars = find(".bars", card);
  const indexAt = (event) => [...bars.children].indexOf(event.target.closest(".bars div"));
  const point = (index) => {
    card.pointedAt = index;
    showCaption(card);
  };
  find(".change", card).onclick = () => askForCapacity(card.resource);
  bars.onpointerover = (event) => point(indexAt(event));
  bars.onpointerleave = () => point(-1);
  bars.onclick = (event) => {
    const bar = card.resource.bars[indexAt(event)];
    if (bar) openAgent(bar.name);
  };
  return card;
}

function showBars(card) {
  const { bars, name } = card.resource;
  const top = Math.max(...bars.flatMap((bar) => [bar.grant, bar.best ?? 0])) || 1;
  const few = bars.length <= MOST_LABELLED;
  const strip = find(".bars", card);
  find(".who", card).hidden = !bars.length;
  strip.className = `bars ${few ? "few" : bars.length > MOST_SPACED ? "dense" : ""}`;
  strip.ariaLabel = `Each agent's grant of ${name}. The table of agents has the figures.`;
  fill(strip, bars, () => make("div", "", make("span")), (element, bar) => {
    element.className = `${STATES[bar.state]?.tone ?? ""} ${bar.best === null ? "" : "compared"}`;
    element.style.setProperty("--grant", `${(100 * bar.grant) / top}%`);
    element.style.setProperty("--best", `${(100 * bar.best) / top}%`);
    setText(element.firstChild, few ? `${bar.name}\n${bar.text}` : "");
  });
  showCaption(card);
}

function showCaption({ resource: { bars }, pointedAt, lastElementChild: who }) {
  const bar = bars[pointedAt];
  let text = bars[0]?.count > 1 ? `about ${whole(bars[0].count)} agents a bar` : "a bar for each agent";
  if (bars.some(({ best }) => best !== null)) text += "; ━ its optimum";
  if (bar) {
    const name = bar.state ? `${bar.name} (${bar.state})` : bar.name;
    text = bar.count > 1 ? `${name} and ${bar.count - 1} more: about ${bar.text} each` : `${name}: ${bar.text}`;
  }
  setText(find("p span", who), text);
}
