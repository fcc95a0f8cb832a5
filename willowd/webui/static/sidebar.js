// The lists of spaces and of other devices.

import { byId, fill, h, name, quiet } from "./dom.js";
import { count, details, duration, size } from "./format.js";
import { openSpace, status, view, who } from "./state.js";

const WORDS = { alone: "no device connected", paused: "folder is missing", "paused by you": "paused", "in trouble": "needs attention" };
const TONES = { "up to date": "good", syncing: "busy", paused: "bad", "paused by you": "warn", "in trouble": "bad" };

// This holds the most that each space had left to fetch, in its present sync.
const largest = new Map();

export function drawSidebar() {
  const peers = [...status.peers, ...status.absent];
  fill(byId("spaces"), status.spaces.length ? status.spaces.map(spaceItem) : h("li", {}, quiet("None yet.")));
  fill(byId("peers"), peers.length ? peers.map(peerItem) : h("li", {}, quiet("None yet.")));
}

function spaceItem(space) {
  const summary = space.paused ? "paused by you" : space.state;
  const hasOnlyConflicts = space.conflicts > 0 && ["up to date", "alone"].includes(summary);
  const conflicts = space.conflicts && count(space.conflicts, "conflict");
  const text = hasOnlyConflicts ? conflicts : details(WORDS[summary] ?? summary, conflicts);
  const state = h("span", { class: "state quiet", "data-tone": hasOnlyConflicts ? "warn" : TONES[summary] }, text);
  const isCurrent = space.name === view.space && view.tab !== "settings";
  const attributes = { "aria-current": isCurrent, "data-key": space.name, onclick: () => openSpace(status.spaces.find((each) => each.name === space.name)) };
  return h("li", {}, h("button", attributes, name(space.name, "strong"), state, progress(space)));
}

function progress(space) {
  const left = space.bytes_to_fetch;
  largest.set(space.name, space.files_to_fetch ? Math.max(left, largest.get(space.name) ?? 1) : 1);
  if (!space.files_to_fetch) return [];
  return [
    h("progress", { value: 1 - left / largest.get(space.name), "aria-label": "fetched" }),
    quiet(`${count(space.files_to_fetch, "file")}, ${size(left)}`),
    space.rate && quiet(`${size(space.rate)}/s, ${duration(left / space.rate)} left`),
  ];
}

function peerItem(peer) {
  const seen = peer.last_seen ? `last seen ${duration((Date.now() - new Date(peer.last_seen)) / 1000)} ago` : "not seen yet";
  const state = h("div", { class: "state", "data-tone": Boolean(peer.address) && "good" }, name(who(peer.id)));
  return h("li", { class: "peer" }, state, quiet(peer.address ? `online, ${peer.level ? "in step" : "syncing"}` : seen));
}
