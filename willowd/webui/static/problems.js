// The problems and notices of the status, each with the buttons that answer it.

import { showLocalChanges, showSetAside } from "./changes.js";
import { action, copyable } from "./controls.js";
import { callWithConsent, tell, warn } from "./dialog.js";
import { buttons, byId, fill, h, name, points } from "./dom.js";
import { count, joinPath, visible, withoutCommands } from "./format.js";
import { previewAndAsk, relocate } from "./manage.js";
import { recover } from "./recovery.js";
import { changeSetting } from "./settings.js";
import { status } from "./state.js";

const FIRST_SHOWN = 4;
const MORE_SHOWN = 50;

// These commands have a dialog of their own. Any other is sent as the daemon described it.
const DIALOGS = {
  relocate,
  recover,
  leave: ({ target }) => previewAndAsk("leave", target, `Leave ${target}?`, "Leave"),
  "set-setting": ({ key }) => changeSetting(key),
  "ls set aside": showSetAside,
  "local-changes": showLocalChanges,
};

let shown = FIRST_SHOWN;

export function drawProblems() {
  const hidden = status.problems.length - shown;
  const more = action("Show more", () => void (shown += MORE_SHOWN));
  fill(
    byId("problems"),
    status.problems.slice(0, shown).map(problemItem),
    hidden > 0 && h("li", { class: "notice" }, `And ${count(hidden, "other")}.`, buttons(more)),
  );
}

function problemItem(problem) {
  const place = joinPath(problem.space, problem.path);
  const text = problem.actions.length ? withoutCommands(problem.message) : problem.message;
  const button = (offered) =>
    action(offered.label, () => answer(offered, `${place} ${text}`), { key: [place, offered.arguments] });
  return h(
    "li",
    { class: problem.is_notice && "notice" },
    h("div", {}, place && [name(place, "strong"), " "], visible(text)),
    problem.actions.length && buttons(problem.actions.map(button)),
  );
}

async function answer({ label, command, arguments: fields }, text) {
  if (DIALOGS[command]) return DIALOGS[command](fields);
  const send = () => callWithConsent(command, fields);
  const isHarmless = command === "resume" || fields.undo || fields.dismiss;
  const done = await (isHarmless ? send() : warn(`${label}?`, [text], label, send));
  if (!done?.result) return done;
  return tell("Send this to the other device", copyable(done.result, "ticket"), points(done.hints));
}
