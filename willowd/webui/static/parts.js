// Talking to the daemon, and building elements. Names only ever become text nodes.

export const byId = (id) => document.getElementById(id);

export async function call(command, terms = {}) {
  const response = await fetch("call", {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ command, ...terms }),
  });
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.error);
  return reply.result;
}

export function h(tag, attributes, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(attributes)) {
    if (key === "onclick") element.addEventListener("click", value);
    else element.setAttribute(key, value);
  }
  element.append(...children.flat().filter(Boolean));
  return element;
}

// Characters that would hide or reorder a part of a name are spelt out.
export const visible = (text) =>
  text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

export const name = (text, tag = "span") => h(tag, { class: "name" }, visible(text));
export const quiet = (...text) => h("div", { class: "quiet" }, ...text);
export const who = (label, id) => label ?? `${id.slice(0, 12)}…`;
export const join = (...parts) => parts.filter(Boolean).join("/");
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

// Leaves the page alone if nothing differs, and otherwise keeps the keyboard's place.
export function fill(parent, children) {
  const fresh = [children].flat().filter(Boolean);
  const old = [...parent.childNodes];
  if (fresh.length === old.length && fresh.every((child, at) => child.isEqualNode(old[at]))) return;
  const focused = parent.contains(document.activeElement) && document.activeElement;
  parent.replaceChildren(...fresh);
  if (focused && focused !== parent) {
    const same = [...parent.querySelectorAll("[data-key]")].find((e) => e.dataset.key === focused.dataset.key);
    (same ?? parent).focus();
  }
}

export function size(bytes) {
  const step = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return step ? `${(bytes / 1024 ** step).toFixed(1)} ${"KMGT"[step - 1]}iB` : `${bytes} B`;
}

export function span(seconds) {
  const units = [["day", 86400], ["hour", 3600], ["minute", 60]];
  const [unit, length] = units.find(([, least]) => seconds >= 2 * least) ?? ["second", 1];
  return count(Math.max(1, Math.round(seconds / length)), unit);
}

export const when = (time) => new Date(time).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });

let toastTimer;
export function toast(lines) {
  byId("toast").textContent = lines.map(visible).join("\n");
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => byId("toast").replaceChildren(), 8000);
}
