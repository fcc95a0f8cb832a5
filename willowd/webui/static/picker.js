// Chooses a folder or a file on this device's disks.

import { call } from "./api.js";
import { ask, field, input } from "./dialog.js";
import { buttons, empty, fill, h } from "./dom.js";
import { count, visible } from "./format.js";

// Returns a field for a path, which can be typed or chosen. With `isFile` it names a file.
export function pathField(label, { isFile = false, ...attributes }) {
  const typed = input({ required: "", ...attributes });
  const onclick = async () => {
    typed.value = (await pick(typed.value, isFile)) ?? typed.value;
    typed.focus();
  };
  return h("div", { class: "path-field" }, h("label", {}, label, typed), h("button", { type: "button", onclick }, "Choose…"));
}

// Resolves to the chosen path, or to undefined.
async function pick(start, isFile) {
  const top = h("div", { class: "trail" });
  const shortcuts = buttons();
  const items = h("div", { class: "places", role: "group", "aria-label": "In this folder", tabindex: -1 });
  let [directory, file] = [null, null];

  function placeButton(place, kind) {
    const onclick = ({ target }) => {
      if (place.is_directory) return open(place.path);
      file = place.path;
      target.form.requestSubmit();
    };
    return h("button", { type: "button", class: kind, onclick }, visible(place.name));
  }

  async function open(path) {
    try {
      show(await call("list directory", { directory: path, with_files: isFile }));
    } catch (failure) {
      items.querySelector(".error")?.remove();
      items.prepend(h("p", { class: "error", role: "alert" }, visible(failure.message)));
    }
    items.focus();
  }

  function show(found) {
    directory = found.directory;
    // Folders of one name look alike, so these are always drawn afresh.
    top.replaceChildren(...found.trail.flatMap((place, at) => [at ? " › " : "", placeButton(place, "link name")]));
    fill(shortcuts, found.shortcuts.map((place) => placeButton(place, "")));
    items.replaceChildren(...found.items.map((place) => placeButton(place, `link name ${place.is_directory ? "folder" : "file"}`)));
    if (!found.total) items.append(empty(isFile ? "Nothing in here." : "No folders in here."));
    if (found.total > found.items.length) items.append(empty(`For the ${count(found.total - found.items.length, "other")}, type the path.`));
  }

  async function makeFolder() {
    const made = await ask({
      title: "New folder",
      body: field("Name", { name: "folder", required: "" }),
      label: "Make it",
      submit: ({ folder }) => call("make directory", { directory, name: folder.value }),
    });
    if (made) await open(made.result);
  }

  const list = (path) => call("list directory", { directory: path, with_files: isFile });
  await list(start).then(show, () => open("~"));
  return ask({
    title: isFile ? "Choose a file" : "Choose a folder",
    body: [shortcuts, top, items],
    extra: !isFile && h("button", { type: "button", onclick: makeFolder }, "New folder"),
    label: isFile ? "Choose" : "Choose this folder",
    submit: () => {
      if (isFile && !file) throw new Error("Choose a file from the list.");
      return file ?? directory;
    },
  });
}
