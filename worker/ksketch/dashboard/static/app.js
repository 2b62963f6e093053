// The page is a function of the URL and of the server's last answers. This draws it anew when either changes.
import { listen } from "./actions.js";
import { html, patch } from "./dom.js";
import { address } from "./feed.js";
import { makeFeeds, steer } from "./feeds.js";
import { readState } from "./state.js";
import { startTheme } from "./theme.js";
import { showInUtc } from "./times.js";
import { alertsTab } from "./views/alerts.js";
import { banners } from "./views/banners.js";
import { exploreTab } from "./views/explore.js";
import { header } from "./views/header.js";
import { message } from "./views/parts.js";
import { pipelineTab } from "./views/pipeline.js";

const TABS = new Map([
  ["explore", exploreTab],
  ["pipeline", pipelineTab],
  ["alerts", alertsTab],
]);
const page = document.getElementById("page");
const feeds = makeFeeds(show);
let state;

function show() {
  const job = feeds.job.data;
  if (!job) return patch(page, [message(feeds.job.problem ?? "Loading…")]);
  state = readState(job);
  if (!TABS.has(state.tab)) state.tab = "explore";
  showInUtc(state.utc);
  steer(feeds, state, job);
  document.title = `${job.name} · ksketch`;
  const now = { job, state, feeds };
  patch(page, [
    header(now),
    html("main", {}, banners(now), html("div", { "data-key": state.tab }, TABS.get(state.tab)(now))),
  ]);
}

startTheme(show);
listen(page, () => ({ state, feeds }), show);
// A hidden page asks for nothing.
document.addEventListener("visibilitychange", () => {
  if (!document.hidden) for (const feed of Object.values(feeds)) feed.refresh();
});
feeds.job.want({ url: address("job") });
show();
