// The Manage tab: what applies to a space as a whole.

import { call } from "./api.js";
import { action } from "./controls.js";
import { ask, callWithConsent, check, warn } from "./dialog.js";
import { buttons, list, paragraph, quiet, row } from "./dom.js";
import { withoutCommands } from "./format.js";
import { pathField } from "./picker.js";
import { recover, writeRecoveryFile } from "./recovery.js";
import { status } from "./state.js";

export async function manage(space) {
  const target = space.name;
  const [owner] = await call("grants", { target });
  const step = (title, text, label, act, kind) => row([title, quiet(text)], buttons(action(label, act, { kind })));
  return list([
    space.folders.length && step("Moved the folder?", "Show willowd where it is now.", "Find it…", relocate),
    owner.receiver === status.id
      ? step("In case this device is lost", "Only this device can end everyone's access. A recovery file lets another take over.",
        "Save a recovery file…", () => writeRecoveryFile(target))
      : step("Is the owner's device lost?", "With its recovery file, this device can take over.", "Take over…", recover),
    step("Stop sharing", "Ends the access and the links that came from this device. The files stay.",
      "Stop sharing…", () => previewAndAsk("unshare", target, `Stop sharing ${target}?`, "Stop sharing"), "danger"),
    step("Leave", "This device stops syncing the folder. The files stay, and so does the others' access.",
      "Leave…", () => previewAndAsk("leave", target, `Leave ${target}?`, "Leave"), "danger"),
  ]);
}

export async function previewAndAsk(command, target, title, label) {
  const { hints } = await call(`preview ${command}`, { target });
  return warn(title, hints.map(withoutCommands), label, () => call(command, { target }));
}

export function relocate({ directory: known } = {}) {
  return ask({
    title: "Where is the folder now?",
    body: [
      paragraph("Choose the folder itself, in its new place."),
      pathField("Folder", { name: "directory", value: known }),
      check("I changed or deleted files in it since. Send those changes to the others.", { name: "force" }),
    ],
    label: "Use this folder",
    submit: ({ directory, force }) => callWithConsent("relocate", { directory: directory.value, force: force.checked }),
  });
}
