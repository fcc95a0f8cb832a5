// Events under the days on which they happened.

import { h } from "./dom.js";
import { day, timeOfDay } from "./format.js";

// `draw` returns the row of one event. Each event has a `time`.
export function timeline(events, draw) {
  const days = new Map();
  for (const event of events) {
    const item = h("li", {}, h("time", { class: "quiet", datetime: event.time }, timeOfDay(event.time)), draw(event));
    days.set(day(event.time), [...(days.get(day(event.time)) ?? []), item]);
  }
  return [...days].map(([date, items]) => [h("h3", {}, date), h("ol", { class: "timeline" }, items)]);
}
