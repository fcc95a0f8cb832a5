// Preparing for the loss of a folder's owning device, and recovering from it.

import { call } from "./api.js";
import { ask, check, field, tell } from "./dialog.js";
import { paragraph, points, quiet } from "./dom.js";
import { details, joinPath, plainHints } from "./format.js";
import { pathField } from "./picker.js";
import { who } from "./state.js";

const passphraseField = (label, name) => field(label, { name, type: "password" });

export async function writeRecoveryFile(target) {
  const done = await ask({
    title: "Save a recovery file",
    body: [
      paragraph("If this device is lost, another member can take the folder over with this file. Keep it away from this device, as on a USB stick."),
      pathField("Folder to save it in", { name: "directory" }),
      field("File name", { name: "file", value: `${target}.recovery`, required: "" }),
      passphraseField("Passphrase, if you want one", "passphrase"),
      passphraseField("The same again", "again"),
      quiet("To bring an earlier file up to date, give its folder, name and passphrase."),
    ],
    label: "Save",
    submit: ({ directory, file, passphrase, again }) => {
      if (passphrase.value !== again.value) throw new Error("The two passphrases differ.");
      return call("recovery", { target, directory: directory.value, name: file.value, passphrase: passphrase.value });
    },
  });
  if (done) await tell("The recovery file is saved", points(plainHints(done.hints)));
}

export async function recover() {
  const opened = await ask({
    title: "Take over a folder",
    body: [
      paragraph("If the device that owns a folder is lost or stolen, its recovery file makes this device the owner."),
      pathField("Recovery file", { name: "file", isFile: true }),
      passphraseField("Its passphrase, if it has one", "passphrase"),
    ],
    label: "Next",
    submit: async ({ file, passphrase }) => {
      const source = { file: file.value, passphrase: passphrase.value };
      return { source, grants: await call("listed grants", source) };
    },
  });
  const done = opened && (await chooseWhoStays(opened));
  if (done) await tell("This device is now the owner", points(plainHints(done.hints)));
}

function chooseWhoStays({ source, grants }) {
  const others = grants.filter((grant) => !grant.is_this_device && grant.state !== "expired");
  const offered = others.filter((grant) => !grant.objection);
  // A receiver may have live grants and revoked ones. Each kind gets one question.
  const questions = [...new Map(offered.map((grant) => [`${grant.state} ${grant.receiver}`, grant]))];
  const label = (grant) => grant.name ?? who(grant.receiver);

  function question([key, { receiver, state }]) {
    const theirs = offered.filter((grant) => grant.receiver === receiver && grant.state === state);
    const rights = theirs.map((grant) => `${grant.write ? "reads and writes" : "reads"} ${joinPath(grant.space, grant.path)}`);
    const warning = state === "revoked" && "was revoked: tick only if the thief did that";
    return check(details(label(theirs[0]), ...rights, warning), { name: key, checked: state === "live" });
  }

  return ask({
    title: grants.length ? `Who keeps access to ${grants[0].space}?` : "Who keeps access?",
    body: [
      questions.length ? questions.map(question) : quiet("The file names nobody else."),
      others.filter((grant) => grant.objection).map((grant) => quiet(`${label(grant)} is left out, because ${grant.objection}`)),
      paragraph("The lost device is shut out, and the others follow by themselves. This cannot be undone."),
    ],
    label: "Take over",
    kind: "danger solid",
    submit: (fields) => {
      const receivers = (state, isTicked) =>
        questions.filter(([key, grant]) => grant.state === state && fields[key].checked === isTicked).map(([, grant]) => grant.receiver);
      return call("recover", { ...source, keep: receivers("revoked", true), drop: receivers("live", false) });
    },
  });
}
