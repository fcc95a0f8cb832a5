// The Access tab: who has access and who passed it on, and this device's links.

import { call } from "./api.js";
import { nameDevice } from "./contacts.js";
import { action } from "./controls.js";
import { callWithConsent, warn } from "./dialog.js";
import { buttons, h, list, name, quiet, row } from "./dom.js";
import { capitalised, count, details, joinPath, when } from "./format.js";
import { linkRow, makeLink } from "./links.js";
import { share } from "./sharing.js";
import { status, topOf, who } from "./state.js";

export async function access(space) {
  const grants = await call("grants", { target: space.name });
  const links = grants.filter((grant) => grant.kind === "link");
  const target = joinPath(space.name, topOf(space));
  return [
    row(h("h3", {}, "People"), !space.mirror && buttons(action("Share", () => share(target), { about: target }))),
    tree(space, grants.filter((grant) => grant.kind !== "link")),
    !space.mirror && [
      row(h("h3", {}, "Links"), buttons(action("Make a link", () => makeLink(target), { about: `to ${target}` }))),
      links.length ? list(links.map(linkRow)) : quiet("None yet. A link opens in a browser, and needs no willowd."),
    ],
  ];
}

// Each grant comes after the one that it was passed on from, and has a greater `depth`.
function tree(space, grants) {
  const lists = [h("ul", { class: "tree" })];
  const chain = [];
  for (const grant of grants) {
    chain.splice(grant.depth, Infinity, grant.receiver);
    lists[grant.depth + 1] = h("ul", {});
    lists[grant.depth].append(h("li", {}, grantRow(space, grant, chain), lists[grant.depth + 1]));
  }
  return lists[0];
}

function grantRow(space, grant, chain) {
  const isMe = grant.receiver === status.id;
  const label = isMe ? capitalised(who(grant.receiver)) : grant.name ?? who(grant.receiver);
  const isLive = grant.state === "live";
  const rights = grant.write ? "reads and writes" : grant.kind === "mirror" ? "mirrors" : "reads";
  const terms = details(
    grant.kind === "group" && `group of ${count(grant.members.length, "device")}`,
    grant.granter ? `${rights} ${joinPath(space.name, grant.path)}` : "owner",
    isLive ? grant.expires && `until ${when(grant.expires)}` : grant.state,
    grant.not_heard_by.length && `${count(grant.not_heard_by.length, "device")} yet to hear`,
  );
  const mayRevoke = isLive && grant.kind !== "member" && chain.slice(0, -1).includes(status.id);
  const options = { about: label, key: chain.join() };
  return row(
    h("div", { class: !isLive && "ended" }, name(label), quiet(terms)),
    buttons(
      !isMe && !grant.name && action("Name", () => nameDevice(grant.receiver), options),
      mayRevoke && action("Revoke", () => revoke(space, grant.receiver, label), { ...options, kind: "danger" }),
    ),
  );
}

function revoke(space, receiver, label) {
  const text = `${label} loses access to ${space.name}, and so does anyone they passed it on to. What they have copied stays with them.`;
  return warn("Take access back", [text], "Revoke", () => callWithConsent("revoke", { target: space.name, receiver, force: false }));
}
