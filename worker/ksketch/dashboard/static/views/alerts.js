// The job's alerts, as `ksketch alert` last stored them.
import { html } from "../dom.js";
import { counted } from "../numbers.js";
import { link, ofSummary } from "../state.js";
import { moment } from "../times.js";
import { faint, message, note, panel, whyNoData } from "./parts.js";

const MOST_INCIDENTS = 50;
const STATES = { firing: ["Firing", "bad"], unwatched: ["Not watched", "warn"], ok: ["OK", "good"] };
const ORDER = Object.keys(STATES);

export const firing = feeds => feeds.alerts.data?.data?.filter(alert => alert.state === "firing") ?? [];

function incident(event, job) {
  const summary = job.summaries.find(each => each.name === event.summary);
  const group = event.group_id;
  const place = summary && { ...ofSummary(summary.name), tab: "", group, from: summary.window && event.since, to: "" };
  return html(
    "div",
    { class: "incident" },
    html(
      "p",
      {},
      event.text,
      html("small", {}, `Since ${moment(Date.parse(event.since))}`, event.note && ` · ${event.note}`),
    ),
    place
      ? html("a", { class: "button", href: link(place) }, "Explore")
      : html("a", { class: "button", href: link({ tab: "pipeline" }) }, "Pipeline"),
  );
}

function alertPanel(alert, job) {
  const [text, level] = STATES[alert.state];
  const more = alert.firing.length - MOST_INCIDENTS;
  return panel(
    {
      kind: "alert",
      title: [html("span", { class: `pill ${level}` }, text), alert.name],
      detail: alert.condition,
      tools: alert.checked_at && faint(`checked ${moment(Date.parse(alert.checked_at))}`),
    },
    alert.problem && note(alert.problem),
    Object.entries(alert.undelivered).map(([name, count]) =>
      note(`${counted(count, "event")} not yet delivered to ${name}.`),
    ),
    alert.firing.slice(0, MOST_INCIDENTS).map(event => incident(event, job)),
    more > 0 && html("footer", {}, faint(`and ${counted(more, "other")}`)),
  );
}

export function alertsTab({ job, feeds }) {
  if (!job.has_alerts) {
    return html(
      "div",
      { class: "empty" },
      message(html("b", {}, "The job file has no alerts."), "Add `alerts` to it, and run `ksketch alert`."),
    );
  }
  const why = whyNoData(feeds.alerts, "the alerts");
  if (why) return html("div", { class: "empty" }, why);
  const alerts = feeds.alerts.data.data.toSorted((one, other) => ORDER.indexOf(one.state) - ORDER.indexOf(other.state));
  return alerts.map(alert => alertPanel(alert, job));
}
