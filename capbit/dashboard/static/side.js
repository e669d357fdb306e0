// Beside the table: the distance to the optimum, and what has happened.

import { colour, draw } from "./charts.js";
import { fill, fillLegend, find, make, setText } from "./dom.js";
import { duration, percent, rough, whole } from "./words.js";

const INKS = ["average", "demand", "granted", "bit", "bad", "capacity"];
const LEAST_PERCENT = 0.01;

export function showDistance({ distance, resources, span_s: spanS }) {
  const card = find("#distance");
  card.hidden = !distance;
  if (!distance) return;
  const about = `How far the ${distance.of}s are from what a planner who knew every cost would choose. Only a demo knows the costs.`;
  setText(find("p", card), distance.problem ? `Not known: ${distance.problem}` : about);
  const inks = resources.map((_, j) => colour(INKS[j % INKS.length]));
  const traces = distance.lines.map((figures, j) => ({
    x: distance.times,
    y: figures.map((figure) => (figure === null ? null : Math.max(figure, LEAST_PERCENT))),
    mode: "lines",
    line: { color: inks[j], width: 2 },
    hovertemplate: "%{y:.2~r}%<extra></extra>",
  }));
  draw(find(".chart", card), traces, { spanS, axis: decades(traces.flatMap((trace) => trace.y)) });
  const entries = resources.map(({ name }, j) => ({ name, colour: inks[j], value: percent(distance.now?.[j] ?? null) }));
  fillLegend(find(".legend", card), entries);
}

// A log axis over the whole powers of ten that hold these percentages.
function decades(figures) {
  const known = figures.filter((figure) => figure !== null);
  const powers = (known.length ? known : [1, 100]).map(Math.log10);
  const low = Math.floor(Math.min(...powers));
  const high = Math.max(Math.ceil(Math.max(...powers)), low + 1);
  const steps = high - low > 2 ? [1] : [1, 3];
  const tickvals = Array.from({ length: high - low + 1 }, (_, i) => steps.map((step) => step * 10 ** (low + i))).flat();
  return { type: "log", range: [low - 0.1, high + 0.1], tickvals, ticktext: tickvals.map((tick) => `${rough(tick)}%`) };
}

export function showNews({ news, dropped }) {
  const items = news.length ? news : [{ text: "Nothing yet." }];
  const create = () => make("li", "", make("span"), make("span", "quiet"));
  fill(find("#news ol"), items, create, ({ children: [text, when] }, item) => {
    setText(text, item.text);
    const round = item.round === undefined ? "" : `round ${whole(item.round)}`;
    setText(when, item.age_s ? `${duration(item.age_s)} ago` : round);
  });
  const reasons = Object.entries(dropped).map(([reason, n]) => `${whole(n)} ${reason}`);
  find("#dropped").hidden = !reasons.length;
  setText(find("#dropped"), `Messages dropped: ${reasons.join(", ")}`);
}
