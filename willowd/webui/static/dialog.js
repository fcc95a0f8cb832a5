// Modal dialogs and their fields. One dialog may open another.

import { call } from "./api.js";
import { h, paragraph, points } from "./dom.js";
import { visible } from "./format.js";

// Shows a form. `submit` gets its fields and a signal that fires when the dialog closes. A failure is shown
// in the form, which stays open. Resolves to what `submit` returned, or to undefined if the user cancelled.
export function ask({ title, body, label, submit, extra, kind = "primary", wide = false }) {
  const closing = new AbortController();
  const error = h("p", { class: "error", role: "alert" });
  const cancel = h("button", { type: "button", onclick: () => dialog.close() }, submit ? "Cancel" : "Close");
  const confirm = submit && h("button", { class: kind }, label);
  let result;
  const onsubmit = async (event) => {
    event.preventDefault();
    if (!submit || form.ariaBusy) return;
    error.textContent = "";
    form.ariaBusy = "true";
    try {
      result = await submit(form.elements, closing.signal);
      dialog.close();
    } catch (failure) {
      error.textContent = visible(failure.message);
    }
    form.ariaBusy = null;
  };
  const form = h("form", { onsubmit }, h("h2", { class: "name" }, visible(title)), body, error, h("footer", {}, extra, cancel, confirm));
  const dialog = h("dialog", { "aria-label": visible(title), class: wide && "wide" }, form);
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      closing.abort();
      dialog.remove();
      resolve(result);
    };
  });
}

// Shows something that needs no answer.
export const tell = (title, ...body) => ask({ title, body });

// Asks before a step that cannot be undone.
export const warn = (title, lines, label, submit) =>
  ask({ title, body: lines.length > 1 ? points(lines) : lines.map(paragraph), label, submit, kind: "danger solid" });

// Makes a call. If the daemon wants the user's consent first, it asks for that and calls again.
export async function callWithConsent(command, fields, signal) {
  try {
    return await call(command, fields, signal);
  } catch (failure) {
    if (!failure.consent || fields[failure.consent]) throw failure;
    const agreed = await ask({
      title: "Go ahead?",
      body: [
        paragraph(failure.message),
        failure.consent === "pass_on_ok" && check("Leave that out, and share only the rest", { name: "own_only" }),
      ],
      label: "Go ahead",
      submit: ({ own_only }) => (own_only?.checked ? "own_only" : failure.consent),
    });
    if (!agreed) throw new Error("Nothing was done.");
    return callWithConsent(command, { ...fields, [agreed]: true }, signal);
  }
}

export const input = (attributes) =>
  h("input", { autocomplete: "off", autocapitalize: "off", spellcheck: "false", ...attributes });

export const field = (label, attributes) => h("label", {}, label, input(attributes));

export const check = (label, attributes) =>
  h("label", { class: "check" }, h("input", { type: "checkbox", ...attributes }), visible(label));

// `options` holds pairs of a value and its text. The first is chosen.
export const choice = (label, name, options) =>
  h("label", {}, label, h("select", { name }, options.map(([value, text]) => h("option", { value }, visible(text)))));
