// Lines over time, drawn by Plotly. It reads markup in labels, so no name from the site goes in one.

// It is by far the largest download, so the figures show first.
const plotly = new Promise((resolve) => {
  const script = document.createElement("script");
  script.src = "page/plotly.min.js";
  script.onload = () => resolve(window.Plotly);
  document.head.append(script);
});

const TICK_STEPS_S = [5, 10, 20, 30, 60, 120, 300, 1200];
const STROKES = {
  granted: { width: 1.6 },
  demand: { width: 1.3 },
  capacity: { width: 1.4, dash: "5px,4px", shape: "hv" },
  average: { width: 2 },
  optimum: { width: 1.4, dash: "5px,4px" },
};

export const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

// The traces for one kind of figure. A symbol is safe here: the server has parsed it as a unit.
export function line(kind, x, y, symbol) {
  const ink = colour(kind);
  const hovertemplate = `%{y:.3~r} ${symbol}`;
  const stroke = { name: kind, x, y, mode: "lines", line: { color: ink, ...STROKES[kind] }, hovertemplate };
  const area = { ...filled(x, y), mode: "none", fillcolor: `${ink}2e`, hoverinfo: "skip" };
  return kind === "granted" ? [area, stroke] : [stroke];
}

// A fill would bridge a gap, so it drops to nothing at both edges.
function filled(times, figures) {
  const [x, y] = [[], []];
  figures.forEach((figure, i) => {
    if (figure === null) return;
    const before = figures[i - 1] === null ? [0] : [];
    const after = figures[i + 1] === null ? [0] : [];
    for (const value of [...before, figure, ...after]) {
      x.push(times[i]);
      y.push(value);
    }
  });
  return { x, y, fill: "tozeroy" };
}

export function bitStrip(x, shares) {
  const ink = colour("bit");
  return {
    ...filled(x, shares),
    name: "bit set in",
    yaxis: "y2",
    mode: "lines",
    line: { width: 0, color: ink, shape: "vh" },
    fillcolor: ink,
    hovertemplate: "%{y:.0%} of rounds",
  };
}

function timeAxis(spanS) {
  const step = TICK_STEPS_S.find((seconds) => spanS / seconds <= 5);
  const ticks = Array.from({ length: Math.floor(spanS / step) + 1 }, (_, i) => i * step);
  const label = (s) => (s === 0 ? "now" : step < 60 ? `−${s} s` : `−${s / 60} min`);
  return {
    range: [-spanS, 0],
    tickvals: ticks.map((s) => -s),
    ticktext: ticks.map(label),
    unifiedhovertitle: { text: "%{x:.1f} s" },
    showgrid: false,
    zeroline: false,
    fixedrange: true,
    spikethickness: 1,
    spikedash: "solid",
    spikecolor: colour("quiet"),
  };
}

const waiting = new Map();
const inSight = new Set();
const watcher = new IntersectionObserver(
  (entries) => {
    for (const { target, isIntersecting } of entries) {
      if (isIntersecting) inSight.add(target);
      else inSight.delete(target);
      paint(target);
    }
  },
  { rootMargin: "300px" },
);

// Only charts that are in sight cost any time. The others catch up when they are scrolled to.
export function draw(element, traces, options) {
  waiting.set(element, [traces, options]);
  watcher.observe(element);
  // A task for each chart lets clicks and keys in between.
  setTimeout(paint, 0, element);
}

async function paint(element) {
  const Plotly = await plotly;
  for (const gone of [...waiting.keys()].filter((chart) => !chart.isConnected)) {
    waiting.delete(gone);
    watcher.unobserve(gone);
    Plotly.purge(gone);
  }
  if (!waiting.get(element) || !inSight.has(element) || !element.clientWidth) return;
  const [traces, { spanS, symbol, axis }] = waiting.get(element);
  waiting.set(element, null);
  const hasStrip = traces.some((trace) => trace.yaxis);
  const layout = {
    width: element.clientWidth,
    height: element.clientHeight,
    margin: { l: 44, r: 14, t: 8, b: 22 },
    paper_bgcolor: colour("card"),
    plot_bgcolor: colour("card"),
    font: { family: getComputedStyle(element).fontFamily, size: 11, color: colour("quiet") },
    showlegend: false,
    hoversubplots: "axis",
    dragmode: false,
    hovermode: "x unified",
    hoverlabel: { bgcolor: colour("card"), bordercolor: colour("line"), font: { color: colour("ink") } },
    xaxis: { ...timeAxis(spanS), anchor: hasStrip ? "y2" : "y" },
    yaxis: {
      domain: [hasStrip ? 0.13 : 0, 1],
      rangemode: "tozero",
      ticksuffix: symbol && ` ${symbol}`,
      ticklabelstandoff: 4,
      nticks: 5,
      automargin: true,
      fixedrange: true,
      gridcolor: colour("line"),
      zerolinecolor: colour("line"),
      ...axis,
    },
  };
  if (hasStrip) {
    const label = { tickvals: [0.5], ticktext: ["bit"], ticklabelstandoff: 4 };
    layout.yaxis2 = { domain: [0, 0.07], range: [0, 1], showgrid: false, zerolinecolor: colour("line"), fixedrange: true, ...label };
  }
  Plotly.react(element, traces, layout, { displayModeBar: false, showTips: false });
}
