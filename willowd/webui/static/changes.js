// Dialogs that list changes which wait for a decision: work that was set aside, and local changes.

import { call } from "./api.js";
import { action } from "./controls.js";
import { ask } from "./dialog.js";
import { buttons, empty, list, name, quiet, row } from "./dom.js";
import { baseName, count, details, joinPath, size, when } from "./format.js";
import { openFile } from "./preview.js";
import { who } from "./state.js";

function showRows(title, { items, total }, draw) {
  const rest = total > items.length && empty(`and ${count(total - items.length, "other")}`);
  return ask({ title, body: [total ? list(items.map(draw)) : empty("There are none now."), rest], wide: true });
}

export async function showSetAside({ target, author }) {
  const [space] = target.split("/");
  return showRows("Work that was set aside", await call("ls set aside", { target, author, window: {} }), (change) => {
    const about = details(`by ${who(change.author)}`, change.kind === "file" ? size(change.size) : change.kind, `kept until ${when(change.kept_until)}`);
    const open = () => openFile(baseName(change.path), about, "cat set aside", { target: joinPath(space, change.path), author: change.author });
    return row([name(change.path), quiet(about)], change.kind === "file" && change.here && buttons(action("Open", open, { about: change.path })));
  });
}

export async function showLocalChanges({ target }) {
  const changes = await call("local-changes", { target, window: {} });
  return showRows("Changes on this device only", changes, ({ path, kind }) => row(name(path), quiet(kind)));
}
