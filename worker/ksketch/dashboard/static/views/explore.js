// The first tab: a summary's charts, its groups, and what changed.
import { classes, html } from "../dom.js";
import { counted, number } from "../numbers.js";
import { link } from "../state.js";
import { duration, MINUTE, spanOf, spanText, zoneName } from "../times.js";
import { cards } from "./cards.js";
import { explanation } from "./explanation.js";
import { isOverlaid, overview } from "./overview.js";
import { faint, message, note } from "./parts.js";
import { groupTable } from "./table.js";
import { toolbar } from "./toolbar.js";

const LEAST_AGE_TO_TELL = 5 * MINUTE;

// "Last hour" counts back from the newest window, which may be long ago.
function age({ range }, { isFixed, summary }) {
  const length = range && !isFixed ? Date.now() - Date.parse(range.end) : 0;
  const isOld = length > Math.max(LEAST_AGE_TO_TELL, summary.window?.milliseconds ?? 0);
  return isOld && html("span", { class: "pill warn" }, `The newest window ended ${duration(length)} ago`);
}

function title(view, state) {
  const span = view?.range && spanOf(view.range);
  const facts = view?.empty === false && [
    span ? `${spanText(span)} ${zoneName(span[1])}` : "All time",
    ` · ${counted(view.count, "event")}`,
    view.only_counted > 0 && ` · the newest ${number(view.only_counted)} not yet in the metrics' totals`,
  ];
  const label = state.summary.group_by.length ? (view?.label ?? (state.group ? "…" : "All groups")) : state.name;
  return html(
    "div",
    { class: "title", "data-key": "title" },
    state.group && [html("a", { href: link({ group: "" }) }, "All groups"), faint("›")],
    html("h2", {}, label),
    facts && [faint(facts), age(view, state)],
  );
}

function whyEmpty({ job, feeds }) {
  const view = feeds.view.data;
  if (view.notes.length) return view.notes.join(" ");
  if (!feeds.status.data?.summaries.loaded)
    return `Waiting for summaries in ${job.topic}. \`ksketch run\` publishes them.`;
  return `No summaries for ${view.label} in this range. Is a worker running, and does the input have records?`;
}

export function exploreTab(now) {
  const { state, feeds } = now;
  const { summary } = state;
  if (!summary) return [toolbar(now), message(`The job has no summary '${state.name}'. Choose one above.`)];
  const view = feeds.view.data;
  const top = [toolbar(now), title(view, state)];
  if (view?.empty) return [top, html("div", { class: "empty" }, message(whyEmpty(now)))];
  const isOnTop = name => Boolean(summary.window) && !isOverlaid(state) && name === state.figure.metric;
  return [
    top,
    html("div", { "data-key": "notes" }, view?.notes.map(note)),
    summary.window && overview(now),
    state.isFixed && explanation(now),
    !state.group && summary.group_by.length > 0 && groupTable(now),
    view &&
      html(
        "div",
        { class: classes("cards", feeds.view.isStale && "stale"), "data-key": "cards" },
        cards(view, state, isOnTop),
      ),
  ];
}
