// The job's name, the tabs, and its health at a glance.
import { classes, html, svg } from "../dom.js";
import { number } from "../numbers.js";
import { link } from "../state.js";
import { theme } from "../theme.js";
import { firing } from "./alerts.js";

const pill = (tab, name, value, level) =>
  html("a", { class: classes("pill", level), href: link({ tab }) }, `${name} `, html("b", {}, value));

function health({ status }) {
  const answer = status.data;
  if (answer?.problem) return pill("pipeline", "Status", "unknown", !answer.denied && "warn");
  if (!answer?.data?.workers) return null;
  const { workers, lag, ledger } = answer.data;
  const level = workers.sketch && workers.merge ? "good" : "bad";
  return [
    pill("pipeline", "Workers", number(Math.max(workers.sketch, workers.merge)), status.problem ? null : level),
    pill("pipeline", "Lag", number(lag)),
    pill("pipeline", "Dead letters", number(ledger.dead_lettered), ledger.dead_lettered > 0 && "warn"),
    ledger.skipped > 0 && pill("pipeline", "Deleted unread", number(ledger.skipped), "bad"),
  ];
}

function themeButton() {
  const icon = svg(
    "svg",
    { viewBox: "0 0 16 16", "aria-hidden": "true" },
    svg("circle", { cx: 8, cy: 8, r: 6.25, fill: "none", stroke: "currentColor", "stroke-width": 1.5 }),
    svg("path", { d: "M8,2a6,6 0 0 1 0,12z", fill: "currentColor" }),
  );
  const label = `Use the ${theme() === "dark" ? "light" : "dark"} theme`;
  return html("button", { id: "theme", type: "button", title: label, "aria-label": label }, icon);
}

export function header({ job, state, feeds }) {
  const alarms = firing(feeds).length;
  const tab = (name, ...text) =>
    html("a", { href: link({ tab: name !== "explore" && name }), "aria-current": name === state.tab && "page" }, text);
  return html(
    "header",
    { class: "top" },
    html("h1", {}, html("a", { href: "?" }, html("i", { class: "logo" }), "ksketch"), html("span", {}, job.name)),
    html(
      "nav",
      {},
      tab("explore", "Explore"),
      tab("pipeline", "Pipeline"),
      tab("alerts", "Alerts", alarms > 0 && html("b", { class: "badge" }, number(alarms))),
    ),
    html("div", { id: "health" }, health(feeds)),
    themeButton(),
  );
}
