// The Conflicts tab: files that were changed on two devices at once.

import { call } from "./api.js";
import { action, link, pager } from "./controls.js";
import { buttons, empty, h, list, name, quiet, row } from "./dom.js";
import { baseName, capitalised, details, joinPath, size, when } from "./format.js";
import { openFile, picture } from "./preview.js";
import { go, mayWrite, view } from "./state.js";

// The address of a file lasts for ten minutes.
const REUSE_MS = 5 * 60 * 1000;
const offers = new Map();

// A version keeps its address for a while, so that a redraw does not load its picture again.
async function offerOf(target, version) {
  const key = JSON.stringify([target, version]);
  if (!offers.has(key)) {
    offers.set(key, await call("cat", { target }));
    setTimeout(() => offers.delete(key), REUSE_MS);
  }
  return offers.get(key);
}

export async function conflicts(space, { start, subject }) {
  const found = await call("conflicts", { target: space.name, window: { start } });
  if (!found.total) return empty("No conflicts.");
  const open = found.items.find((conflict) => conflict.path === subject) ?? found.items[0];
  const comparison = await compared(space, open);
  const closed = ({ path, versions }) =>
    row([link(path, path, () => go({ start: view.start, subject: path })), quiet(versions.map((each) => each.name).join(" and "))]);
  return [pager(found), list(found.items.map((conflict) => (conflict === open ? comparison : closed(conflict))))];
}

async function compared(space, { path, versions }) {
  const target = joinPath(space.name, path);
  const isWriter = mayWrite(space, path);
  const [comparison, ...sides] = await Promise.all([
    call("compare", { target }).catch((failure) => ({ diffs: [], merges: false, reason: failure.message })),
    ...versions.map((version) => side(space, version, isWriter && (() => call("resolve", { target, keep: joinPath(space.name, version.path) })))),
  ]);
  const authorOf = (at) => versions.find((version) => version.path === at)?.name ?? at;
  const hasPictures = sides.some((each) => each.querySelector("img"));
  const settle = (label, command, kind) => action(label, () => call(command, { target }), { about: path, kind });
  return h(
    "section",
    { class: "conflict" },
    h("div", {}, name(path, "h3"), quiet(isWriter
      ? "This file was changed in two places at once. What you do not keep goes to the history."
      : "This file was changed in two places at once. This device may only read it, so another must decide.")),
    h("div", { class: "sides" }, sides),
    comparison.diffs.map((each) => [each.lines.length && diff(each, authorOf), each.note && !hasPictures && quiet(capitalised(each.note))]),
    isWriter && [
      buttons(comparison.merges && settle("Merge", "merge", "primary"), settle(versions.length > 2 ? "Keep all" : "Keep both", "keep-both")),
      !hasPictures && quiet(comparison.merges ? "The edits do not clash, so merging keeps them all." : `Cannot be merged: ${comparison.reason}`),
    ],
  );
}

async function side(space, version, keep) {
  const target = joinPath(space.name, version.path);
  const about = details(when(version.time), version.kind === "file" ? size(version.size) : version.kind, !version.here && "not here yet");
  const isReadable = version.kind === "file" && version.here;
  const offer = isReadable && (await offerOf(target, version));
  const options = { about: `from ${version.name}`, key: version.path };
  return h(
    "div",
    { class: "side" },
    h("div", {}, "From ", name(version.name, "strong"), quiet(about)),
    offer && offer.media_type.startsWith("image/") && picture(offer.url, `The picture from ${version.name}`),
    buttons(
      keep && action("Keep this one", keep, options),
      isReadable && action("Open", () => openFile(baseName(version.path), about, "cat", { target }), options),
    ),
  );
}

function diff({ old, new: other, lines }, authorOf) {
  const line = (text) => {
    if (text.startsWith("@")) return h("span", { class: "gap" }, "⋯");
    return h({ "-": "del", "+": "ins" }[text[0]] ?? "span", {}, `${text[0]} ${text.slice(1)}`);
  };
  return h(
    "pre",
    { class: "diff", tabindex: 0, role: "group", "aria-label": "Differences" },
    h("span", { class: "legend" }, h("del", {}, "- only from ", name(authorOf(old))), h("ins", {}, "+ only from ", name(authorOf(other)))),
    lines.slice(1).map(line),
  );
}
