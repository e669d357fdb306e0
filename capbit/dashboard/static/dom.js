// Small helpers. Text from the site only ever goes into textContent, never into markup.

export const find = (selector, within = document) => within.querySelector(selector);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

export const fromTemplate = (id) => find(`#${id}`).content.firstElementChild.cloneNode(true);

// Unchanged text is left alone, so that a selection survives and a screen reader stays quiet.
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

// Keeps one child for each item, reusing those that are there so that focus and hover survive.
export function fill(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  items.forEach((item, index) => {
    update(parent.children[index] ?? parent.appendChild(create()), item, index);
  });
}

export function fillLegend(list, entries) {
  const create = () => make("li", "", make("i"), make("b"), " ", make("span"));
  fill(list, entries, create, ({ children: [key, name, value] }, entry) => {
    key.className = `key ${entry.key ?? ""}`;
    if (entry.colour) key.style.setProperty("--key", entry.colour);
    setText(name, entry.name);
    setText(value, entry.value);
  });
}
