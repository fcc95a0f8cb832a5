// The Log tab: who has read what from this device.

import { call } from "./api.js";
import { pager } from "./controls.js";
import { empty, name, quiet, row } from "./dom.js";
import { count, details } from "./format.js";
import { who } from "./state.js";
import { timeline } from "./timeline.js";

const VERBS = { sent: "read", listed: "saw the name of", connected: "connected", refused: "was refused" };

export async function log(space, { start, find }) {
  const [events, grants] = await Promise.all([
    call("log", { target: space.name, window: { start, find, backwards: true } }),
    call("grants", { target: space.name }),
  ]);
  if (!events.total) return empty(find ? "No file in the log matches." : "Nobody has read anything from this device yet.");

  function reader(event) {
    if (!event.link) return event.peer ? who(event.peer) : "An unknown device";
    const label = grants.find((grant) => grant.receiver === event.link)?.label;
    return label ? `Someone with the link “${label}”` : "Someone with a link";
  }

  const eventRow = (event) =>
    row([
      name(reader(event), "strong"),
      ` ${VERBS[event.event] ?? event.event} `,
      name(event.path ?? ""),
      quiet(details(event.reason, `from ${event.address}`, event.count > 1 && count(event.count, "time"))),
    ]);
  return [
    row(quiet("What others have read from this device. Each device keeps its own log.")),
    pager(events),
    timeline(events.items, eventRow),
    pager(events),
  ];
}
