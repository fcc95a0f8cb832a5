// What the page knows: the daemon's last status, and what the user is looking at.

import { call } from "./api.js";
import { isWithin } from "./format.js";

export let status = null;
export let isConnected = true;
export let contacts = [];

// `path` is the directory of the Files tab, and `subject` the file or directory that another tab is about.
export let view = history.state ?? { space: null, tab: "files", path: "", subject: "", start: 0, find: "" };

let draw = async () => {};
export const onChange = (listener) => (draw = listener);

export async function refresh() {
  try {
    [status, contacts] = await Promise.all([call("status"), call("contacts")]);
    isConnected = true;
  } catch {
    isConnected = false;
  }
  await draw();
}

// Shows something else, from its first row. The browser's Back button undoes that, unless `replace` is set.
export function go(changes, { replace = false } = {}) {
  view = { ...view, subject: "", start: 0, find: "", ...changes };
  history[replace ? "replaceState" : "pushState"](view, "");
  draw();
}

export function openSpace(space, options) {
  go({ space: space.name, tab: "files", path: topOf(space) }, options);
}

addEventListener("popstate", ({ state }) => {
  view = state ?? view;
  draw();
});

// Returns the highest path that this device has of a space.
export const topOf = (space) => (space.folders.length === 1 ? space.folders[0].path : "");

export const mayWrite = (space, path) =>
  space.grants.some((grant) => grant.write && grant.state === "live" && isWithin(path, grant.path));

// Commands take this beginning of an id too.
export const shortId = (id) => id.slice(0, 16);

export function who(id) {
  if (id === status.id) return "this device";
  return contacts.find((contact) => contact.id === id)?.name ?? `device ${shortId(id)}`;
}
