// Sharing, joining and revoking.

import { byId, call, toast, visible } from "./parts.js";

// Resolves when the dialog closes. `submit` returns what to tell the user.
function ask(id, submit) {
  const dialog = byId(id);
  const form = dialog.querySelector("form");
  const [error, button] = [form.querySelector(".error"), form.querySelector("footer button:last-child")];
  form.reset();
  error.textContent = "";
  button.disabled = false;
  form.querySelector("[data-close]").onclick = () => dialog.close();
  let isOpen = true;
  form.onsubmit = async (event) => {
    event.preventDefault();
    error.textContent = "";
    button.disabled = true;
    try {
      toast((await submit(form.elements, () => isOpen)).hints);
      if (isOpen) dialog.close();
    } catch (failure) {
      if (isOpen) error.textContent = visible(failure.message);
    }
    if (isOpen) button.disabled = false;
  };
  dialog.showModal();
  return new Promise((resolve) => (dialog.onclose = resolve)).then(() => (isOpen = false));
}

export async function share(target = "") {
  let code = null;
  const showCode = (shown) => {
    byId("share-code").textContent = code = shown;
    byId("share-terms").hidden = Boolean(shown);
    byId("share-waiting").hidden = !shown;
  };
  showCode(null);
  byId("share-title").textContent = target ? `Share ${visible(target)}` : "Share a folder";
  byId("share-folder").hidden = Boolean(target);
  await ask("share", async ({ directory, expires, write }, isOpen) => {
    const terms = { target, directory: directory.value, expires: expires.value, write: write.checked };
    const offer = await call("share", terms);
    if (!isOpen()) return call("withdraw", { code: offer.code }).then(() => ({ hints: [] }));
    showCode(offer.code);
    document.querySelector("#share [data-close]").focus();
    try {
      return await call("await share", { code });
    } finally {
      if (isOpen()) showCode(null);
    }
  });
  if (code) await call("withdraw", { code });
}

export function join() {
  return ask("join", ({ code, directory, peer }) =>
    call("join", { code: code.value, directory: directory.value, peer: peer.value }));
}

export function revoke(space, receiver, label) {
  byId("revoke-text").textContent = visible(
    `${label} loses its access to ${space}, and so does anyone it passed that on to. What it has copied stays with it.`);
  return ask("revoke", () => call("revoke", { target: space, receiver }));
}
