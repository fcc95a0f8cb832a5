// The view of this device: its id, its contacts and its settings.

import { call } from "./api.js";
import { contactList } from "./contacts.js";
import { action, copyable } from "./controls.js";
import { ask, choice, field } from "./dialog.js";
import { buttons, h, list, name, paragraph, quiet, row } from "./dom.js";
import { recover } from "./recovery.js";
import { status } from "./state.js";

// A setting that is missing here is shown by its key.
const TITLES = {
  name: "This device's name",
  peers: "Devices to dial",
  upload_limit: "Upload limit",
  download_limit: "Download limit",
  listen: "Address for syncing",
  interface: "Network to use",
  discovery: "Find devices nearby",
  http: "Address for links",
  http_cert: "Certificate for links",
  http_key: "Key for links",
  http_url: "Public address for links",
  history_days: "Days of history",
  history_size: "Size of the history",
  min_free_space: "Disk space to keep free",
  deletion_guard: "Ask before mass deletions",
  mirror_quota: "Space for mirrors",
};
const SWITCH = { true: "on", false: "off" };

const titleOf = (key) => TITLES[key] ?? key;

export async function settings() {
  const all = await call("list-settings");
  const pause = action(status.paused ? "Resume everything" : "Pause everything", () => call(status.paused ? "resume" : "pause", { target: null }));
  pause.dataset.key = "pause";
  return [
    row(h("h2", {}, "This device"), buttons(pause, action("Take over a folder…", recover))),
    row(quiet("Its id is no secret. Others need it to add this device as a contact, or to make it a ticket.")),
    copyable(status.id, "this device's id"),
    contactList(),
    row(h("h3", {}, "Settings")),
    list(all.map(settingRow)),
  ];
}

function settingRow({ key, value, description, overridden_by }) {
  const text = (each) => SWITCH[each] ?? (each || "not set");
  return row(
    [`${titleOf(key)}: `, name(text(value), "strong"), quiet(`${description} ${overridden_by ? `For now it is ${text(overridden_by)}, as willowd was started with that.` : ""}`)],
    buttons(action("Change", () => changeSetting(key), { about: titleOf(key) })),
  );
}

export async function changeSetting(key) {
  const setting = (await call("list-settings")).find((each) => each.key === key);
  const switches = Object.entries(SWITCH).sort(([value]) => (value === setting.value ? -1 : 1));
  const body = setting.default in SWITCH
    ? choice(titleOf(key), "value", switches)
    : [field(titleOf(key), { name: "value", value: setting.value ?? "" }), quiet(`Leave it empty for the default${setting.default ? `, ${setting.default}` : ""}.`)];
  return ask({
    title: "Change a setting",
    body: [paragraph(setting.description), body],
    label: "Save",
    submit: ({ value }) => (value.value.trim() ? call("set-setting", { key, value: value.value }) : call("unset-setting", { key })),
  });
}
