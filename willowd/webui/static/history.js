// The History tab: earlier versions of a space, of a directory or of one file.

import { call } from "./api.js";
import { action, pager, trail } from "./controls.js";
import { buttons, empty, name, quiet, row } from "./dom.js";
import { baseName, details, joinPath, size, when } from "./format.js";
import { openFile } from "./preview.js";
import { restoreTime, restoreVersion } from "./restore.js";
import { go, topOf, who } from "./state.js";
import { timeline } from "./timeline.js";

export async function history(space, { subject, start, find }) {
  const versions = await call("history", { target: joinPath(space.name, subject), window: { start, find } });
  const heading = row(
    [trail(subject, (to) => go({ subject: to })), quiet("Earlier versions, by when they were replaced or deleted")],
    versions.total && buttons(action("Go back to a time…", () => restoreTime(space, subject || topOf(space)), { key: subject })),
  );
  if (!versions.total) return [heading, empty(find ? "No file in the history matches." : "There are no earlier versions.")];
  return [heading, pager(versions), timeline(versions.items, (version) => versionRow(space, version)), pager(versions)];
}

function versionRow(space, past) {
  const { path, version } = past;
  const about = details(past.author && `written by ${who(past.author)}`, size(past.size), !past.is_here && "needs a device that kept it");
  const caption = details(`${past.event} ${when(past.time)}`, about);
  const open = () => openFile(baseName(path), caption, "cat-version", { target: joinPath(space.name, path), version });
  const options = { about: path, key: version };
  return row(
    [name(path, "strong"), ` was ${past.event}`, quiet(about)],
    buttons(past.kind === "file" && action("Open", open, options), action("Restore", () => restoreVersion(space, past), options)),
  );
}
