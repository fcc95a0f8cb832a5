// Builds elements. Text only ever becomes text nodes, so no name can turn into markup.

import { visible } from "./format.js";

export const byId = (id) => document.getElementById(id);

// An attribute named "on…" is a listener. A child that is false, null or empty is left out.
export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value !== undefined) element.setAttribute(key, value);
  }
  element.append(...children.flat(Infinity).filter(Boolean));
  return element;
}

export const name = (text, tag = "span") => h(tag, { class: "name" }, visible(text));
export const quiet = (text) => h("div", { class: "quiet" }, visible(text));
export const paragraph = (text) => h("p", {}, visible(text));
export const points = (lines) => h("ul", { class: "points" }, lines.map((line) => h("li", {}, visible(line))));
export const empty = (text) => h("p", { class: "empty" }, visible(text));
export const buttons = (...children) => h("div", { class: "buttons" }, children);
export const row = (main, ...rest) => h("div", { class: "row" }, h("div", {}, main), rest);
export const list = (rows) => h("ul", { class: "rows" }, rows.filter(Boolean).map((each) => h("li", {}, each)));

// Leaves the page alone if nothing differs, and otherwise keeps the keyboard's place by `data-key`.
export function fill(parent, ...children) {
  const fresh = children.flat(Infinity).filter(Boolean);
  const old = [...parent.childNodes];
  if (fresh.length === old.length && fresh.every((child, at) => child.isEqualNode(old[at]))) return;
  const focused = parent.contains(document.activeElement) && document.activeElement;
  parent.replaceChildren(...fresh);
  if (focused && focused !== parent) {
    const same = [...parent.querySelectorAll("[data-key]:enabled")].find((each) => each.dataset.key === focused.dataset.key);
    (same ?? parent).focus({ preventScroll: true });
  }
}
