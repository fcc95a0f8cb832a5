// Follows the daemon's status, and shows one space at a time.

import * as dialogs from "./dialogs.js";
import { byId, call, count, fill, h, join, name, quiet, size, span, visible, who } from "./parts.js";
import * as tabs from "./tabs.js";

const PAUSE_MS = 1000;
const MOST_PROBLEMS = 8;
const TABS = ["files", "conflicts", "history", "access"];
const STATES = { alone: "no device connected" };

const view = { device: null, space: null, tab: "files", path: "", refresh, go };
const largest = new Map(); // the most that each space had left to fetch, in its present sync
let status = null;
let drawn = null; // what the panel was last drawn from
let asked = 0;

function go(path) {
  view.path = path;
  drawPanel();
}

function choose(space) {
  Object.assign(view, { space: space.name, path: space.folders.length === 1 ? space.folders[0].path : "" });
}

function progress(space) {
  const left = space.bytes_to_fetch;
  largest.set(space.name, space.files_to_fetch ? Math.max(left, largest.get(space.name) ?? 1) : 1);
  if (!space.files_to_fetch) return [];
  const pace = space.rate ? `${size(space.rate)}/s, ${span(left / space.rate)} left` : "";
  return [
    h("progress", { value: 1 - left / largest.get(space.name), "aria-label": "fetched" }),
    quiet(`${count(space.files_to_fetch, "file")}, ${size(left)}`),
    quiet(pace),
  ];
}

function spaceItem(space) {
  const onclick = () => {
    choose(space);
    draw();
  };
  const state = h("span", { class: "state quiet", "data-state": space.state }, STATES[space.state] ?? space.state);
  const attributes = { "aria-current": space.name === view.space, "data-key": space.name, onclick };
  return h("li", {}, h("button", attributes, name(space.name, "strong"), state, progress(space)));
}

function peerItem(peer) {
  const seen = peer.last_seen ? `last seen ${span((Date.now() - new Date(peer.last_seen)) / 1000)} ago` : "not seen yet";
  const state = h("div", { class: "state", "data-state": peer.address ? "online" : "" }, name(who(peer.name, peer.id)));
  return h("li", { title: peer.id }, state, quiet(peer.address ? `online, ${peer.level ? "in step" : "syncing"}` : seen));
}

function draw() {
  const space = status.spaces.find((space) => space.name === view.space) ?? status.spaces[0];
  if (space && space.name !== view.space) choose(space);
  const peers = [...status.peers, ...status.absent];
  const problems = status.problems.map((p) => visible([join(p.space, p.path), p.message].join(" ").trim()));
  if (problems.length > MOST_PROBLEMS) problems.splice(MOST_PROBLEMS, Infinity, "'willowd status' lists the others.");
  fill(byId("spaces"), space ? status.spaces.map(spaceItem) : h("li", {}, quiet("None yet.")));
  fill(byId("peers"), peers.length ? peers.map(peerItem) : h("li", {}, quiet("None yet.")));
  fill(byId("problems"), problems.map((text) => h("li", {}, text)));
  byId("welcome").hidden = Boolean(space);
  byId("space").hidden = !space;
  if (!space) return;
  fill(byId("space-name"), name(space.name));
  fill(byId("space-place"), name(space.folders.map((folder) => folder.directory).join(", ") || "Has no folder"));
  Object.assign(byId("conflict-count"), { textContent: space.conflicts, hidden: !space.conflicts });
  for (const tab of TABS) {
    byId(`tab-${tab}`).setAttribute("aria-selected", tab === view.tab);
    byId(`tab-${tab}`).tabIndex = tab === view.tab ? 0 : -1;
  }
  byId("panel").setAttribute("aria-labelledby", `tab-${view.tab}`);
  return drawPanel();
}

async function drawPanel() {
  const source = JSON.stringify([view.space, view.tab, view.path, status.revision]);
  if (source === drawn) return;
  drawn = source;
  const turn = ++asked;
  const failed = (failure) => h("p", { class: "empty" }, visible(failure.message));
  const elements = await tabs[view.tab]({ ...view }).catch(failed);
  if (turn === asked) fill(byId("panel"), elements);
}

async function refresh() {
  const answer = await call("status").catch(() => null);
  byId("lost").hidden = Boolean(answer);
  if (!answer) return;
  status = answer;
  view.device = status.id;
  await draw();
}

function showTab(tab) {
  view.tab = tab;
  byId(`tab-${tab}`).focus();
  draw();
}

TABS.forEach((tab, at) => {
  byId(`tab-${tab}`).onclick = () => showTab(tab);
  byId(`tab-${tab}`).onkeydown = ({ key }) => {
    const next = { ArrowRight: (at + 1) % TABS.length, ArrowLeft: at - 1, Home: 0, End: -1 }[key];
    if (next !== undefined) showTab(TABS.at(next));
  };
});
byId("open-share").onclick = () => dialogs.share().then(refresh);
byId("open-join").onclick = () => dialogs.join().then(refresh);

for (;;) {
  const began = performance.now();
  if (!document.hidden || !status) await refresh();
  // In a huge space a view takes long to work out, and must not keep the daemon from syncing.
  await new Promise((resolve) => setTimeout(resolve, Math.max(PAUSE_MS, 5 * (performance.now() - began))));
}
