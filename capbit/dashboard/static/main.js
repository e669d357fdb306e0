// Asks for the view each second, one request at a time, and hands it to the parts of the page.

import { find } from "./dom.js";
import { showHistory } from "./history.js";
import { showResources } from "./resources.js";
import { showDistance, showNews } from "./side.js";
import { showHealth, showSummary } from "./summary.js";
import { showTable, wireTable } from "./table.js";

const PERIOD_MS = 1000;
const PATIENCE_MS = 10000;
const LOST = { of: "dashboard", cause: "it has stopped, or the demo has ended; this page keeps trying" };

const wish = { span_s: 30, search: "", sort: "state", descending: false, page: 0, agent: null };
let last = { view: {}, at: 0 };
let wishChanged = false;
let wake = () => {};

function change(part) {
  Object.assign(wish, part);
  wishChanged = true;
  wake();
}

async function ask() {
  const query = new URLSearchParams(Object.entries(wish).filter(([, value]) => value !== null));
  try {
    const response = await fetch(`page/view?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!response.ok) throw new Error(response.statusText);
    last = { view: await response.json(), at: performance.now() };
    return last.view;
  } catch {
    return { ...last.view, outage: LOST, age_s: last.view.age_s + (performance.now() - last.at) / 1000 };
  }
}

function show(view) {
  showHealth(view);
  find("main").hidden = !view.resources;
  if (!view.resources) return;
  showSummary(view);
  showResources(view, (agent) => change({ agent }));
  showTable(view, wish);
  showDistance(view);
  showNews(view);
  if (view.agent && view.agent.name === wish.agent) showHistory(view.agent);
}

wireTable(wish, change);
for (const button of find("#spans").children) {
  button.onclick = () => {
    for (const other of find("#spans").children) other.ariaPressed = other === button;
    change({ span_s: Number(button.value) });
  };
}
for (const dialog of document.querySelectorAll("dialog")) {
  find(".close", dialog).onclick = () => dialog.close();
}
find("#history").onclose = () => change({ agent: null });
find("#change").onclose = () => wake();
addEventListener("resize", () => wake());
document.addEventListener("visibilitychange", () => wake());
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => wake());

for (;;) {
  wishChanged = false;
  show(await ask());
  if (wishChanged) continue;
  await new Promise((resolve) => {
    wake = resolve;
    setTimeout(resolve, document.hidden ? 10 * PERIOD_MS : PERIOD_MS);
  });
}
