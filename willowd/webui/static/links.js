// Links, which open a file or a directory in anyone's browser.

import { call } from "./api.js";
import { action, copyable } from "./controls.js";
import { ask, choice, field, tell, warn } from "./dialog.js";
import { buttons, h, name, paragraph, quiet, row } from "./dom.js";
import { capitalised, details, joinPath, when, withoutCommands } from "./format.js";
import { refresh, status } from "./state.js";

// This begins the hint about a folder inside, which the link does not open.
const LEFT_OUT = "that leaves out";
const LIFETIMES = [["7d", "One week"], ["1h", "One hour"], ["1d", "One day"], ["30d", "30 days"], ["365d", "One year"]];

export async function makeLink(target) {
  const offer = await call("offer-gateway", { target });
  let isOff = Boolean(offer);
  const hasName = (await call("list-settings")).some(({ key, value }) => key === "name" && value);
  const made = await ask({
    title: `Make a link to ${target}`,
    body: [
      field("Label, which only you see", { name: "label", placeholder: "for Grandma", maxlength: 100 }),
      !hasName && field("Your name, which the link's page shows", { name: "sharer", placeholder: "Alice", maxlength: 24 }),
      choice("It ends after", "expires", LIFETIMES),
      offer && h("p", { class: "note" }, `Links are switched off. Switching them on starts a small web server at ${offer.address}. ${offer.audience}`),
    ],
    label: offer ? "Switch links on and make it" : "Make the link",
    submit: async ({ label, expires, sharer }) => {
      if (sharer?.value) await call("set-setting", { key: "name", value: sharer.value });
      if (isOff) await call("set-setting", { key: "http", value: offer.address });
      isOff = false;
      return call("link", { target, expires: expires.value, label: label.value });
    },
  });
  if (made) await showLink(target, made.result, made.hints.filter((hint) => hint.startsWith(LEFT_OUT)));
}

async function showLink(target, url, notes = []) {
  await refresh();
  const warning = status.gateway ? status.gateway.warning : "links are switched off in the settings, so it does not work now";
  await tell(
    `Link to ${target}`,
    copyable(url, "link"),
    paragraph("Whoever has it can read this while this device is on. The Access tab shows it again, or ends it."),
    notes.map((note) => paragraph(`${capitalised(note)}. Make a link to that too.`)),
    warning && quiet(capitalised(withoutCommands(warning))),
  );
}

export function linkRow(link) {
  const [target, isLive] = [joinPath(link.space, link.path), link.state === "live"];
  const title = link.label ?? `Link to ${target}`;
  const copy = async () => showLink(target, (await call("show link", { target: link.space, name: link.receiver })).result);
  const end = () =>
    warn(`End “${title}”?`, ["The link stops working at once. What was downloaded stays with whoever has it."], "End the link",
      async () => void (await call("revoke", { target: link.space, receiver: link.receiver, force: false })));
  const options = { about: title, key: link.receiver };
  const ending = isLive ? `until ${when(link.expires)}` : link.state === "revoked" ? "ended" : "expired";
  return row(
    h("div", { class: !isLive && "ended" }, name(title), quiet(details(`opens ${target}`, ending))),
    isLive && buttons(link.short && action("Copy", copy, options), action("End", end, { ...options, kind: "danger" })),
  );
}
