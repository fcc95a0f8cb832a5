// Names, numbers and times as people read them.

// Characters that would hide or reorder a part of a name are spelt out.
export const visible = (text) =>
  text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, (c) => `\\u${c.charCodeAt(0).toString(16).padStart(4, "0")}`);

export const joinPath = (...parts) => parts.filter(Boolean).join("/");
export const baseName = (path) => path.slice(path.lastIndexOf("/") + 1);
export const isWithin = (path, directory) => !directory || `${path}/`.startsWith(`${directory}/`);
export const details = (...parts) => parts.filter(Boolean).join(" · ");
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

// Returns "a", "a/b" and "a/b/c" for "a/b/c".
export const pathsDownTo = (path) => (path ? path.split("/").map((_, at, parts) => parts.slice(0, at + 1).join("/")) : []);

export function size(bytes) {
  const step = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return step ? `${(bytes / 1024 ** step).toFixed(1)} ${"KMGT"[step - 1]}iB` : `${bytes} B`;
}

export function duration(seconds) {
  const units = [["day", 86400], ["hour", 3600], ["minute", 60]];
  const [unit, length] = units.find(([, least]) => seconds >= 2 * least) ?? ["second", 1];
  return count(Math.max(1, Math.round(seconds / length)), unit);
}

function localTime(options) {
  const format = new Intl.DateTimeFormat([], options);
  return (time) => format.format(new Date(time));
}

export const when = localTime({ dateStyle: "medium", timeStyle: "short" });
export const day = localTime({ dateStyle: "full" });
export const timeOfDay = localTime({ timeStyle: "short" });

// The daemon's advice names commands, for which the page has buttons. This leaves out the clauses that do.
const COMMAND = /willowd [a-z]+'|'willowd |: willowd |(^| )--[a-z]/;

export function withoutCommands(message) {
  const [first, ...others] = message.split(/(?=[;.] )/);
  return [first, ...others.filter((clause) => !COMMAND.test(clause))].join("");
}

// A hint that is only advice for a terminal is left out whole.
export const plainHints = (hints = []) => hints.map(withoutCommands).filter((hint) => !COMMAND.test(hint));
