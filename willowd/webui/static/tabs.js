// The four views of a space. Each returns its elements.

import * as dialogs from "./dialogs.js";
import { call, count, h, join, name, quiet, size, toast, visible, when, who } from "./parts.js";

const MOST_ROWS = 500;

const empty = (text) => h("p", { class: "empty" }, text);
const row = (...cells) => h("div", { class: "row" }, ...cells);
const base = (path) => path.slice(path.lastIndexOf("/") + 1);

function rows(items, cells) {
  const shown = items.slice(0, MOST_ROWS).map((item) => h("li", {}, row(...cells(item))));
  const rest = items.length > MOST_ROWS && h("li", {}, empty(`and ${count(items.length - MOST_ROWS, "other")}`));
  return h("ul", { class: "rows" }, shown, rest);
}

// `key` tells apart buttons that look alike, so that a redraw keeps the right one.
function action(view, label, subject, key, act, kind = "") {
  const onclick = async () => {
    try {
      const done = await act();
      if (done?.hints) toast(done.hints);
    } catch (failure) {
      toast([failure.message]);
    }
    view.refresh();
  };
  const attributes = { class: kind, "aria-label": `${label} ${visible(subject)}`, onclick };
  return h("button", { ...attributes, "data-key": JSON.stringify([view.space, label, key]) }, label);
}

export async function files(view) {
  const { space, path } = view;
  const target = join(space, path);
  const found = await call("browse", { target });
  const go = (text, to) =>
    h("button", { class: "link name", "data-key": join(space, to), onclick: () => view.go(to) }, visible(text));
  const parts = path ? path.split("/") : [];
  const trail = parts.flatMap((part, at) => [" / ", go(part, parts.slice(0, at + 1).join("/"))]);
  const cells = (file) =>
    file.kind === "directory"
      ? [h("div", {}, go(`${base(file.path)}/`, file.path))]
      : [name(base(file.path)), !file.here && quiet("not here yet"), quiet(file.kind === "link" ? "link" : size(file.size))];
  return [
    row(h("div", {}, go(space, ""), trail), action(view, "Share", target, path, () => dialogs.share(target))),
    found.length ? rows(found, cells) : empty("No files here."),
  ];
}

export async function conflicts(view) {
  const found = await call("conflicts", { target: view.space });
  if (!found.length) return empty("No conflicts.");
  return found.slice(0, MOST_ROWS).flatMap(({ path, copies }) => [
    name(path, "h3"),
    quiet("Keep one version. The others go into the history."),
    rows([path, ...copies], (keep) => [
      name(base(keep)),
      action(view, "Keep", base(keep), keep, () => call("resolve", { target: join(view.space, path), keep })),
    ]),
  ]);
}

export async function history(view) {
  const found = await call("history", { target: view.space });
  if (!found.length) return empty("No sync has replaced or deleted a file here.");
  return rows(found, ({ path, version, event, time, size: bytes }) => [
    h("div", {}, name(path), quiet(`${event} ${when(time)} · ${size(bytes)}`)),
    action(view, "Restore", path, version, () => call("restore", { target: join(view.space, path), version })),
  ]);
}

export async function access(view) {
  const lists = [h("ul", { class: "tree" })];
  const chain = [];
  for (const grant of await call("grants", { target: view.space })) {
    const label = grant.receiver === view.device ? "This device" : who(grant.name, grant.receiver);
    const terms = [
      grant.label && `“${visible(grant.label)}”`,
      grant.kind === "group" && `group of ${count(grant.members.length, "device")}`,
      grant.granter ? `${grant.write ? "reads and writes" : grant.kind === "mirror" ? "mirrors" : "reads"} ${visible(join(view.space, grant.path))}` : "owner",
      grant.state === "live" ? grant.expires && `until ${when(grant.expires)}` : grant.state,
      grant.not_heard_by.length && `${count(grant.not_heard_by.length, "device")} yet to hear`,
    ].filter(Boolean);
    chain.splice(grant.depth, Infinity, grant.receiver);
    const isLive = grant.state === "live";
    const mayRevoke = isLive && grant.kind !== "member" && chain.slice(0, -1).includes(view.device);
    const revoke = () => dialogs.revoke(view.space, grant.receiver, label);
    const text = h("div", { class: isLive ? "" : "ended", title: grant.receiver }, name(label), quiet(terms.join(" · ")));
    const button = mayRevoke && action(view, "Revoke", label, chain.join(), revoke, "danger");
    lists[grant.depth + 1] = h("ul", {});
    lists[grant.depth].append(h("li", {}, row(text, button), lists[grant.depth + 1]));
  }
  return lists[0];
}
