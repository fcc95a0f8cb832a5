// Calls to the daemon. `calls.py` lists the commands and their fields.

// Resolves to the command's result. If the user's consent would help, the error's `consent` names the field.
export async function call(command, fields = {}, signal = null) {
  const response = await fetch("call", {
    method: "POST",
    headers: { "content-type": "application/json" },
    body: JSON.stringify({ command, ...fields }),
    signal,
  });
  const reply = await response.json();
  if (!response.ok) throw Object.assign(new Error(reply.error), { consent: reply.consent });
  return reply.result;
}

// Saves the file that a command such as "cat" offers. The browser streams it to the disk.
export async function download(command, fields) {
  const { url } = await call(command, fields);
  Object.assign(document.createElement("a"), { href: url, download: "" }).click();
}
