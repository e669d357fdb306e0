// Changing a capacity, and the operator token that allows it.

import { find, setText } from "./dom.js";

const dialog = find("#change");
const form = find("form", dialog);
const notice = find(".notice", dialog);
const { amount, token } = form.elements;
let resource;

// The tab remembers the token across a reload, where the browser allows that.
function remember(value) {
  try {
    if (value !== undefined) sessionStorage.setItem("capbit-token", value);
    token.value = sessionStorage.getItem("capbit-token") ?? "";
  } catch {
    token.value = value ?? "";
  }
  token.parentElement.hidden = Boolean(token.value) && token.checkValidity();
}

// Out of the address bar, so that sharing the page does not share the token.
function takeTokenFromLink() {
  const given = location.hash.match(/^#token=(.+)/)?.[1];
  remember(given);
  if (given) history.replaceState(null, "", location.pathname + location.search);
}

export function askForCapacity(chosen) {
  resource = chosen;
  setText(find("h2", dialog), `Capacity of ${resource.name}`);
  const metered = resource.meter ? " Give the whole capacity, before any metered load." : "";
  setText(find("p", dialog), `There is ${resource.capacity} to share now.${metered}`);
  amount.value = "";
  amount.placeholder = resource.capacity;
  notice.hidden = true;
  dialog.showModal();
}

function say(tone, text) {
  notice.className = `notice ${tone}`;
  notice.hidden = false;
  setText(notice, text);
}

async function send(event) {
  event.preventDefault();
  // The page shows real units, so a bare number is one of those, not of the resource's `unit`.
  const text = amount.value.trim();
  const capacity = /\d\.?$/.test(text) ? `${text} ${resource.symbol}`.trim() : text;
  try {
    const response = await fetch("api/capacity", {
      method: "POST",
      headers: { Authorization: `Bearer ${token.value.trim()}`, "Content-Type": "application/json" },
      body: JSON.stringify({ [resource.name]: capacity }),
    });
    const { error, warning } = await response.json();
    remember(response.status === 401 ? "" : token.value);
    if (response.status === 401) token.focus();
    if (error) say("bad", `Not changed: ${error}`);
    else if (warning) say("warn", `Changed, but note: ${warning}`);
    else dialog.close();
  } catch {
    say("bad", "The dashboard did not answer, so the change may not have been made.");
  }
}

form.onsubmit = send;
addEventListener("hashchange", takeTokenFromLink);
takeTokenFromLink();
