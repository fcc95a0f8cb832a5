// This device's names for other devices.

import { call } from "./api.js";
import { action } from "./controls.js";
import { ask, field } from "./dialog.js";
import { buttons, h, list, name, quiet, row } from "./dom.js";
import { contacts, shortId, status, who } from "./state.js";

export function contactList() {
  const ids = new Set([...contacts, ...status.peers, ...status.absent].map((each) => each.id));
  return [
    row(h("h3", {}, "Contacts"), buttons(action("Add a contact", () => nameDevice()))),
    ids.size ? list([...ids].map(contactRow)) : quiet("None yet. Whoever you share with or join is added here."),
  ];
}

function contactRow(id) {
  const [label, isNamed] = [who(id), contacts.some((contact) => contact.id === id)];
  const options = { about: label, key: id };
  return row(
    [name(label), quiet(`id ${shortId(id)}`)],
    buttons(
      action(isNamed ? "Rename" : "Name", () => nameDevice(id), options),
      isNamed && action("Forget name", () => call("forget", { name: label }), options),
    ),
  );
}

// Names the device with this id, or else asks for an id too.
export function nameDevice(id = null) {
  const known = contacts.find((contact) => contact.id === id);
  return ask({
    title: id ? "Name this contact" : "Add a contact",
    body: [
      field("Name", { name: "label", value: known?.name, required: "" }),
      !id && field("Their id, from their Settings", { name: "party", required: "" }),
      quiet("Only this device uses the name."),
    ],
    label: "Save",
    submit: async ({ label, party }) => {
      await call("contact", { name: label.value.trim(), party: id ?? party.value });
    },
  });
}
