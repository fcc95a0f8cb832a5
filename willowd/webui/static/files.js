// The Files tab: one directory of a space.

import { call, download } from "./api.js";
import { action, link, pager, trail } from "./controls.js";
import { buttons, empty, h, list, name, quiet, row } from "./dom.js";
import { baseName, count, details, joinPath, size, when } from "./format.js";
import { makeLink } from "./links.js";
import { openFile } from "./preview.js";
import { share } from "./sharing.js";
import { go, openSpace, status } from "./state.js";

export async function files(space, { path, start, find }) {
  if (space.mirror) return empty("This device only keeps a sealed copy for others, and cannot read the files.");
  const target = joinPath(space.name, path);
  const listing = await call("browse", { target, start, find });
  return [
    row(
      [trail(path, (to) => go({ path: to })), quiet(details(count(listing.files, "file"), size(listing.size)))],
      buttons(
        action("Share", () => share(target), { about: target }),
        action("Make a link", () => makeLink(target), { about: `to ${target}` }),
      ),
    ),
    listing.inner.length && list(listing.inner.map(innerRow)),
    pager(listing),
    listing.items.length ? list(listing.items.map((item) => itemRow(space, item))) : !listing.inner.length && empty(find ? "No name here matches." : "No files here."),
    pager(listing),
  ];
}

function innerRow({ space, path }) {
  const open = () => openSpace(status.spaces.find((each) => each.name === space));
  return row([link(path, `inner ${space}`, open, "folder"), quiet("Shared by itself too, so it has its own history and links")]);
}

function itemRow(space, item) {
  const [title, target] = [baseName(item.path), joinPath(space.name, item.path)];
  const showHistory = (label) => action(label, () => go({ tab: "history", subject: item.path }), { about: `of ${title}` });
  if (item.kind === "directory") {
    const about = details(count(item.files, "file"), size(item.size), when(item.time));
    return row([link(title, item.path, () => go({ path: item.path }), "folder"), quiet(about)], buttons(showHistory("History")));
  }
  const about = details(item.kind === "link" ? "symbolic link" : size(item.size), when(item.time), !item.here && "not on this device");
  if (item.kind === "link" || !item.here) {
    return row([h("div", { class: "file" }, name(title)), quiet(about)], buttons(showHistory("Versions")));
  }
  const open = () => openFile(title, about, "cat", { target }, action("Make a link", () => makeLink(target)));
  return row(
    [link(title, item.path, open, "file"), quiet(about)],
    buttons(action("Download", () => download("cat", { target }), { about: title }), showHistory("Versions")),
  );
}
