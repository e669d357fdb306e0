// Figures and states in plain words.

export const STATES = {
  counted: { tone: "good", meaning: "It reports in time, and its lease is renewed." },
  late: { tone: "warn", meaning: "It has missed rounds. Its last grant stays reserved until its lease ends." },
  "lease expired": { tone: "bad", meaning: "It has been silent for a whole lease, so only its min is reserved." },
  "actuator failing": { tone: "bad", meaning: "It cannot apply its grant to its device. Its own log says why." },
  "cost failing": { tone: "bad", meaning: "It cannot work out its cost. Its own log says why." },
  left: { tone: "", meaning: "It has stopped. If its device stays at its min, that is still reserved." },
};

export const OFF = {
  "waiting for its turn": { label: "waiting for its turn", meaning: "Not all fit, so they take turns." },
  "no room": { label: "off: no room", meaning: "The least that it can take does not fit." },
  dwell: { label: "off: dwell", meaning: "It stays off for its dwell time." },
  idle: { label: "off: idle", meaning: "It took nothing, so it lends its share." },
};

export const whole = (figure) => Math.round(figure).toLocaleString("en");
export const rough = (figure) => (figure >= 10 ? whole(figure) : String(Number(figure.toPrecision(2))));
export const counted = (number, noun) => `${whole(number)} ${noun}${number === 1 ? "" : "s"}`;
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const listed = (words) => new Intl.ListFormat("en-GB").format(words);

export function percent(figure) {
  if (figure === null) return "–";
  return figure < 0.01 ? "<0.01%" : `${rough(figure)}%`;
}

export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  return seconds < 3600 ? `${Math.floor(seconds / 60)} min` : `${Math.floor(seconds / 3600)} h`;
}
