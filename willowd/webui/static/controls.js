// Buttons, the row that turns pages, and the message that follows an action.

import { buttons, byId, h, quiet, row } from "./dom.js";
import { baseName, capitalised, pathsDownTo, visible, plainHints } from "./format.js";
import { go, refresh, view } from "./state.js";

const TOAST_MS = 10000;
// This is `PAGE_ITEMS` of the daemon.
const PAGE_ITEMS = 100;

let toastTimer;
export function toast(lines) {
  if (!lines?.length) return;
  byId("toast").textContent = lines.map(visible).join("\n");
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => byId("toast").replaceChildren(), TOAST_MS);
}

// Returns a button that runs `act`, and then shows its hints or its failure. `about` completes the label for
// screen readers. `key` tells apart buttons that look alike, so that a redraw keeps the right one.
export function action(label, act, { about = "", key = "", kind = "" } = {}) {
  let isBusy = false;
  const onclick = async () => {
    if (isBusy) return;
    isBusy = true;
    try {
      toast(plainHints((await act())?.hints));
    } catch (failure) {
      toast([failure.message]);
    }
    isBusy = false;
    refresh();
  };
  const spoken = visible(`${label} ${about}`.trim());
  const attributes = { type: "button", class: kind, "aria-label": spoken, onclick };
  return h("button", { ...attributes, "data-key": JSON.stringify([view.space, spoken, key]) }, visible(label));
}

// Returns a button that looks like a link.
export const link = (text, key, onclick, kind = "") =>
  h("button", { type: "button", class: `link name ${kind}`, "data-key": JSON.stringify([view.space, key]), onclick }, visible(text));

// Returns links to the space and to each directory down to `path`.
export function trail(path, open) {
  const links = pathsDownTo(path).map((each) => [" / ", link(baseName(each), ["trail", each], () => open(each))]);
  return h("div", { class: "trail" }, link(view.space, ["trail"], () => open("")), links);
}

export function pager({ start, total, has_more }) {
  if (total <= PAGE_ITEMS) return null;
  const end = Math.min(start + PAGE_ITEMS, total);
  const turn = (label, to, isPossible) =>
    h("button", { "data-key": label, disabled: !isPossible, onclick: () => go({ ...view, start: to }) }, label);
  const [first, last, all] = [start + 1, end, total].map((number) => number.toLocaleString("en"));
  return row(
    quiet(`${first} to ${last} of ${has_more ? "over " : ""}${all}`),
    buttons(turn("Previous", start - PAGE_ITEMS, start > 0), turn("Next", end, end < total)),
  );
}

// Shows text that is meant to be passed on, with a button that copies it.
export function copyable(text, what) {
  const shown = h("code", {}, visible(text));
  const onclick = async ({ target }) => {
    getSelection().selectAllChildren(shown);
    target.textContent = await navigator.clipboard.writeText(text).then(() => "Copied", () => "Press Ctrl+C");
  };
  const button = h("button", { type: "button", "aria-label": `Copy ${what}`, "data-key": what, onclick }, "Copy");
  return h("div", { class: "copyable", role: "group", "aria-label": capitalised(what) }, shown, button);
}
