// The URL holds the whole view, so that any view can be linked to and the browser's Back undoes any step.
import { DAY, HOUR, iso, MINUTE } from "./times.js";

export const MOST_OVERLAID = 8;
export const RANGES = [
  ["1m", "Last minute", MINUTE],
  ["5m", "Last 5 minutes", 5 * MINUTE],
  ["15m", "Last 15 minutes", 15 * MINUTE],
  ["1h", "Last hour", HOUR],
  ["6h", "Last 6 hours", 6 * HOUR],
  ["1d", "Last day", DAY],
  ["1w", "Last week", 7 * DAY],
  ["30d", "Last 30 days", 30 * DAY],
  ["all", "Everything", Infinity],
];
const FEWEST_WINDOWS = 24;

// A time with no zone is in UTC, as it is for the server.
function timeIn(text) {
  if (!text) return null;
  const time = /^\d+$/.test(text) ? Number(text) : Date.parse(/T[\d:.]+$/.test(text) ? `${text}Z` : text);
  return Number.isNaN(new Date(time).getTime()) ? null : time;
}

export function readState(job) {
  const asked = new URLSearchParams(location.search);
  const name = asked.get("summary") ?? job.summaries[0].name;
  const summary = job.summaries.find(each => each.name === name);
  const figure = key => summary?.figures.find(each => each.key === key);
  const usualRange = RANGES.find(
    ([, , length]) => length >= FEWEST_WINDOWS * (summary?.window?.milliseconds ?? Infinity),
  )[0];
  const [from, to] = ["from", "to"].map(edge => timeIn(asked.get(edge)));
  const isFixed = Boolean(summary?.window) && (from ?? to) != null && (asked.get("range") ?? "custom") === "custom";
  const relative = summary?.window && asked.get("range") !== "custom" ? asked.get("range") : null;
  return {
    tab: asked.get("tab") ?? "explore",
    name,
    summary,
    group: asked.get("group") ?? "",
    overlay: asked.getAll("overlay").slice(0, MOST_OVERLAID),
    figure: figure(asked.get("figure")) ?? figure(summary?.usual_figure),
    // While the range is fixed, `range` is the one to go back to.
    isFixed,
    range: (isFixed ? asked.get("back") : relative) ?? usualRange,
    from: isFixed ? from : null,
    to: isFixed ? to : null,
    log: asked.has("log"),
    utc: asked.has("utc"),
    sort: figure(asked.get("sort"))?.key ?? "count",
    byChange: asked.get("by") === "change",
    ascending: asked.get("order") === "asc",
    search: asked.get("search") ?? "",
    page: Math.max(1, Number.parseInt(asked.get("page"), 10) || 1),
  };
}

// The present URL with some changes. An empty value removes its name, and a list repeats it.
export function link(changes) {
  const asked = new URLSearchParams(location.search);
  for (const [name, value] of Object.entries(changes)) {
    asked.delete(name);
    for (const each of [value].flat()) if (each) asked.append(name, each === true ? "1" : each);
  }
  return `?${asked}`;
}

export const zoomed = (state, from, to) => ({ from: iso(from), to: iso(to), range: "", back: state.range, page: "" });
export const unzoomed = range => ({ range, from: "", to: "", back: "", page: "" });

export function ofSummary(summary) {
  const dropped = ["group", "overlay", "figure", "sort", "by", "order", "search", "page", "range", "back"];
  return { summary, ...Object.fromEntries(dropped.map(name => [name, ""])) };
}
