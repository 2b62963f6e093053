// What must be seen on every tab, since it bears on whether the figures can be trusted.
import { html } from "../dom.js";
import { counted } from "../numbers.js";
import { link } from "../state.js";
import { firing } from "./alerts.js";

const banner = (level, ...text) => html("p", { class: `banner ${level}` }, text);

export function banners({ state, feeds }) {
  const status = feeds.status.data;
  const problems = new Set([
    feeds.status.problem,
    feeds.view.problem,
    feeds.table.problem,
    feeds.overlay.problem,
    status?.summaries.problem,
    !status?.denied && status?.problem,
  ]);
  const alarms = firing(feeds);
  const names = [...new Set(alarms.map(each => each.name))].join(", ");
  return html(
    "div",
    { id: "banners", role: "alert" },
    [...problems].filter(Boolean).map(text => banner("bad", text)),
    status?.data?.warnings?.map(text => banner("warn", text)),
    status?.summaries.loaded === false &&
      feeds.view.data?.empty === false &&
      banner("warn", "The newest summaries are still being read, so the figures may be short."),
    alarms.length > 0 &&
      state.tab !== "alerts" &&
      banner(
        "bad",
        html("a", { href: link({ tab: "alerts" }) }, `${counted(alarms.length, "alert")} firing`),
        `: ${names}`,
      ),
  );
}
