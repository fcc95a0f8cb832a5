// Follows the daemon's status, and draws the parts of the page.

import { access } from "./access.js";
import { call } from "./api.js";
import { conflicts } from "./conflicts.js";
import { action } from "./controls.js";
import { byId, empty, fill, h, name } from "./dom.js";
import { files } from "./files.js";
import { history } from "./history.js";
import { log } from "./log.js";
import { manage } from "./manage.js";
import { drawProblems } from "./problems.js";
import { settings } from "./settings.js";
import { join, share } from "./sharing.js";
import { drawSidebar } from "./sidebar.js";
import { go, isConnected, onChange, openSpace, refresh, status, view } from "./state.js";

const PAUSE_MS = 1000;
const TYPING_MS = 250;
// Each tab is a function from a space and the view to its elements.
const TABS = { files, conflicts, history, access, log, manage };
const TAB_NAMES = Object.keys(TABS);
const SEARCHES = { files: "Find a name in this folder", history: "Find a file in the history", log: "Find a file in the log" };
// These change without a change of the status's revision.
const ALWAYS_REDRAWN = ["log", "settings"];

// These are the view and the revision that the panel was last asked for, and the number of that request.
let drawn = { view: null, revision: null, turn: 0 };

async function draw() {
  byId("lost").hidden = isConnected;
  if (!status) return;
  const isSettings = view.tab === "settings";
  const space = status.spaces.find((each) => each.name === view.space);
  if (!isSettings && !space && status.spaces.length) return openSpace(status.spaces[0], { replace: true });
  drawSidebar();
  drawProblems();
  byId("settings").hidden = !isSettings;
  byId("space").hidden = isSettings || !space;
  byId("welcome").hidden = isSettings || Boolean(space);
  if (isSettings) return drawPanel(byId("settings"), settings);
  if (!space) return;
  drawHeading(space);
  return drawPanel(byId("panel"), () => TABS[view.tab](space, view));
}

function drawHeading(space) {
  fill(byId("space-name"), name(space.name));
  const where = space.folders.map((folder) => folder.directory).join(", ") || "Has no folder on this device";
  const isOnlyRead = !space.mirror && !space.grants.some((grant) => grant.write);
  fill(byId("space-place"), name(where), isOnlyRead && h("span", {}, " · you can only read it"));
  const pause = action(space.paused ? "Resume" : "Pause", () => call(space.paused ? "resume" : "pause", { target: space.name }));
  pause.dataset.key = space.name;
  fill(byId("space-actions"), !status.paused && pause);
  Object.assign(byId("conflict-count"), { textContent: space.conflicts, hidden: !space.conflicts });
  for (const tab of TAB_NAMES) {
    Object.assign(byId(`tab-${tab}`), { ariaSelected: tab === view.tab, tabIndex: tab === view.tab ? 0 : -1 });
  }
  byId("panel").setAttribute("aria-labelledby", `tab-${view.tab}`);
  Object.assign(byId("find"), { hidden: !SEARCHES[view.tab], placeholder: SEARCHES[view.tab], ariaLabel: SEARCHES[view.tab] });
  if (view !== drawn.view && byId("find") !== document.activeElement) byId("find").value = view.find;
}

async function drawPanel(panel, elementsOf) {
  const isSameView = view === drawn.view;
  if (isSameView && status.revision === drawn.revision && !ALWAYS_REDRAWN.includes(view.tab)) return;
  const turn = drawn.turn + 1;
  drawn = { view, revision: status.revision, turn };
  if (!isSameView) panel.ariaBusy = "true";
  const elements = await elementsOf().catch((failure) => empty(failure.message));
  if (turn !== drawn.turn) return;
  panel.ariaBusy = null;
  fill(panel, elements);
  const beginning = panel.querySelector(".conflict") ?? panel;
  if (!isSameView && beginning.getBoundingClientRect().top < 0) beginning.scrollIntoView();
}

function showTab(tab) {
  byId(`tab-${tab}`).focus();
  go({ tab });
}

TAB_NAMES.forEach((tab, at) => {
  byId(`tab-${tab}`).onclick = () => showTab(tab);
  byId(`tab-${tab}`).onkeydown = (event) => {
    const next = { ArrowRight: (at + 1) % TAB_NAMES.length, ArrowLeft: at - 1, Home: 0, End: -1 }[event.key];
    if (next === undefined || event.altKey) return;
    event.preventDefault();
    showTab(TAB_NAMES.at(next));
  };
});

let typingTimer;
byId("find").oninput = ({ target }) => {
  const typedIn = view;
  clearTimeout(typingTimer);
  typingTimer = setTimeout(() => view === typedIn && go({ subject: view.subject, find: target.value }, { replace: true }), TYPING_MS);
};

fill(
  byId("main-actions"),
  action("Settings", () => go({ tab: "settings" })),
  action("Join", join),
  action("Share a folder", () => share(), { kind: "primary" }),
);
onChange(draw);

for (;;) {
  const began = performance.now();
  if (!document.hidden || !status) await refresh();
  // In a huge space a view takes long to work out, and must not keep the daemon from syncing.
  await new Promise((resolve) => setTimeout(resolve, Math.max(PAUSE_MS, 5 * (performance.now() - began))));
}
