// Shows a file's content. It comes from other people, so it is only ever a picture, a sound, a video or text.

import { call, download } from "./api.js";
import { ask } from "./dialog.js";
import { empty, fill, h, quiet } from "./dom.js";
import { visible } from "./format.js";

// Only the beginning of a longer text is fetched.
const MAX_TEXT_BYTES = 256 * 1024;
const NO_PREVIEW = "This kind of file cannot be shown here. Download it to open it.";

// Opens the file that a command such as "cat" offers.
export function openFile(title, caption, command, fields, extra = null) {
  const content = h("div", { class: "preview", tabindex: 0, role: "group", "aria-label": "Content" }, empty("Loading…"));
  call(command, fields)
    .then(elementFor)
    .catch((failure) => empty(failure.message))
    .then((element) => fill(content, element));
  const save = h("button", { type: "button", onclick: () => download(command, fields) }, "Download");
  return ask({ title, body: [quiet(caption), content], extra: [save, extra], wide: true });
}

export function picture(url, description) {
  const onerror = ({ target }) => target.replaceWith(empty("This picture cannot be shown."));
  return h("img", { src: url, alt: visible(description), onerror });
}

async function elementFor({ url, media_type }) {
  const [kind] = media_type.split("/");
  if (kind === "image") return picture(url, "The picture");
  if (kind === "audio" || kind === "video") return h(kind, { src: url, controls: "" });
  const bytes = await beginningOf(url);
  if (!bytes.length) return empty("This file is empty.");
  const text = decode(bytes.subarray(0, MAX_TEXT_BYTES));
  if (text.includes("\0") || text.startsWith("%PDF-")) return empty(NO_PREVIEW);
  return [h("pre", {}, text), bytes.length > MAX_TEXT_BYTES && empty("Download it to see the rest.")];
}

async function beginningOf(url) {
  const response = await fetch(url);
  if (!response.ok) throw new Error(await response.text());
  const [reader, pieces] = [response.body.getReader(), []];
  for (let length = 0; length <= MAX_TEXT_BYTES; ) {
    const { value, done } = await reader.read();
    if (done) break;
    pieces.push(value);
    length += value.length;
  }
  reader.cancel();
  return new Uint8Array(await new Blob(pieces).arrayBuffer());
}

function decode(bytes) {
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.subarray(0, 2).join()];
  return new TextDecoder(encoding ?? "utf-8").decode(bytes);
}
