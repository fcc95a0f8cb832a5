// The dialogs that bring back a version, a deleted directory or the state at a time.

import { call } from "./api.js";
import { ask, check, choice, field } from "./dialog.js";
import { h, paragraph, quiet } from "./dom.js";
import { baseName, joinPath, pathsDownTo, when } from "./format.js";
import { pathField } from "./picker.js";
import { mayWrite } from "./state.js";

export function restoreVersion(space, { path, version, event, time }) {
  const directories = ["", ...pathsDownTo(path).slice(0, -1)].reverse();
  const wider = directories.map((each) => [each, `All that was last deleted in ${joinPath(space.name, each)}`]);
  const body = [
    paragraph(`This is the version that was ${event} on ${when(time)}.`),
    event === "deleted" && choice("What to bring back", "what", [[path, "This file"], ...wider]),
  ];
  return askWhere(space, path, `Restore “${baseName(path)}”`, body, ({ what }) => {
    const chosen = what?.value ?? path;
    return { target: joinPath(space.name, chosen), version: chosen === path ? version : null, at: null };
  });
}

export function restoreTime(space, path) {
  const target = joinPath(space.name, path);
  const now = new Date(Date.now() - new Date().getTimezoneOffset() * 60000).toISOString().slice(0, 16);
  const body = field("As it was on", { name: "at", type: "datetime-local", step: 1, value: now, required: "" });
  // The time goes as UTC, because the daemon may have been started in another time zone.
  const fieldsOf = ({ at }) => ({ target, version: null, at: new Date(at.value).toISOString().replace(".000", "") });
  return askWhere(space, path, `Take ${target} back`, body, fieldsOf);
}

// Asks whether to restore in place or into another folder. A device that may only read has no choice.
function askWhere(space, path, title, body, fieldsOf) {
  const isWriter = mayWrite(space, path);
  const folder = h("fieldset", { hidden: isWriter, disabled: isWriter }, pathField("Folder for the copy", { name: "to" }));
  const effect = quiet(isWriter
    ? "It comes back on every device. What it replaces goes to the history."
    : "This device may only read here, so nobody else gets it. It goes into a folder of your own.");
  const onchange = ({ target }) => {
    folder.hidden = folder.disabled = !target.checked;
    effect.hidden = target.checked;
  };
  return ask({
    title,
    body: [body, effect, isWriter && check("Put a copy in another folder instead", { onchange }), folder],
    label: "Restore",
    submit: (fields) => call("restore", { ...fieldsOf(fields), to: folder.disabled ? null : fields.to.value, refill_ok: false }),
  });
}
