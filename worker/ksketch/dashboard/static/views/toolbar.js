// Chooses the summary and the time range.
import { html } from "../dom.js";
import { link, RANGES, unzoomed, zoomed } from "../state.js";
import { toField } from "../times.js";
import { select, toggle } from "./parts.js";

const rangeName = range => RANGES.find(([name]) => name === range)?.[1] ?? `Last ${range}`;

function rangePicker({ summary, range, isFixed }) {
  const fitting = RANGES.filter(([, , length]) => length >= summary.window.milliseconds).map(([name]) => name);
  const options = [...new Set([...fitting, range])].map(name => [name, rangeName(name)]);
  return select("range", "Time range", isFixed ? "custom" : range, [...options, ["custom", "From, to…"]]);
}

function fixedRange(state) {
  const { from, to } = state;
  const field = (name, label, time) =>
    html("input", { name, type: "datetime-local", step: 1, "aria-label": label, value: time != null && toField(time) });
  const wider = from != null && to != null && zoomed(state, Math.max(0, 2 * from - to), 2 * to - from);
  return [
    html("span", { class: "edges" }, field("from", "From", from), field("to", "To", to)),
    wider && toggle("Zoom out", link(wider)),
    html(
      "a",
      { class: "button primary", id: "unzoom", href: link(unzoomed(state.range)), title: "Or double-click a chart" },
      `Back to ${rangeName(state.range).toLowerCase()}`,
    ),
  ];
}

export function toolbar({ job, state }) {
  const names = job.summaries.map(({ name }) => [name, name]);
  return html(
    "div",
    { class: "toolbar", "data-key": "toolbar" },
    select("summary", "Summary", state.name, state.summary ? names : [[state.name, state.name], ...names]),
    state.summary?.window && [
      rangePicker(state),
      state.isFixed && fixedRange(state),
      html(
        "span",
        { class: "options", "data-key": "options" },
        toggle("Log axis", link({ log: !state.log }), state.log),
        toggle("UTC", link({ utc: !state.utc }), state.utc, "Show times in UTC, in place of local time"),
      ),
    ],
  );
}
