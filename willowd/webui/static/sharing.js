// Sharing a folder with a code, and joining with one.

import { call } from "./api.js";
import { copyable } from "./controls.js";
import { ask, callWithConsent, check, choice, field } from "./dialog.js";
import { fill, h, quiet } from "./dom.js";
import { capitalised, plainHints } from "./format.js";
import { pathField } from "./picker.js";
import { openSpace, refresh, status } from "./state.js";

const LIFETIMES = [["", "Until I end it"], ["1d", "One day"], ["7d", "One week"], ["30d", "30 days"]];

// Shares `target`, a path in a space, or else asks for a folder.
export function share(target = "") {
  const terms = h(
    "fieldset",
    {},
    !target && pathField("Folder on this device", { name: "directory", placeholder: "~/Photos/trip" }),
    choice("For how long", "expires", LIFETIMES),
    check("They may change files too", { name: "write" }),
    quiet("They can pass the folder on to others. You can end that for all of them, on the Access tab."),
  );
  const waiting = h("div", { class: "waiting", role: "status", hidden: "" });

  async function submit({ directory, expires, write }, closed) {
    const fields = { target, directory: directory?.value ?? "", expires: expires.value, write: write.checked };
    const { code, addresses, hints } = await callWithConsent("share", { ...fields, pass_on_ok: false, own_only: false });
    fill(
      waiting,
      copyable(code, "code"),
      quiet("Tell them this code, for their Join button. It works once, within ten minutes, while this stays open."),
      plainHints(hints).map((hint) => quiet(capitalised(hint))),
      addresses.length && quiet(`If their device does not find this one, its address is ${addresses.join(" or ")}`),
    );
    [terms.hidden, waiting.hidden] = [true, false];
    waiting.querySelector("button").focus();
    try {
      return await call("await share", { code }, closed);
    } finally {
      [terms.hidden, waiting.hidden] = [false, true];
      // The wait may not have begun when the dialog closed. If it had, the code has ended already.
      if (closed.aborted) await call("withdraw", { code }).catch(() => {});
    }
  }

  return ask({ title: target ? `Share ${target}` : "Share a folder", body: [terms, waiting], label: "Get a code", submit });
}

export async function join() {
  const known = status.spaces.map((space) => space.name);
  const joined = await ask({
    title: "Join a folder",
    body: [
      field("Code or ticket", { name: "code", placeholder: "7-maple-otter-cloud", required: "" }),
      pathField("Where to keep it", { name: "directory", value: "~" }),
      check("Make a new folder for it in there", { name: "inside", checked: "" }),
      field("Their address, if they are on another network", { name: "peer", placeholder: "192.168.1.7:7733" }),
    ],
    label: "Join",
    submit: ({ code, directory, inside, peer }, closed) => {
      const fields = { code: code.value, directory: directory.value, inside: inside.checked, peer: peer.value };
      return callWithConsent("join", { ...fields, two_way_ok: false }, closed);
    },
  });
  await refresh();
  const added = status.spaces.find((space) => !known.includes(space.name));
  if (joined && added) openSpace(added);
  return joined;
}
