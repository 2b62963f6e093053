// Says what the page asks the server for in each state, and how often.
import { address, Feed } from "./feed.js";
import { iso } from "./times.js";

export const ROWS = 25;
const LIVE_MS = 2000;
const MANY_GROUPS = 500;

export function makeFeeds(onChange) {
  const feed = pause => new Feed(onChange, pause);
  const panel = pause => feed(answer => (answer?.read_at && answer.summaries?.loaded !== false ? pause : 500));
  return {
    job: feed(answer => (answer ? Infinity : LIVE_MS)),
    view: feed(() => LIVE_MS),
    table: feed(() => LIVE_MS),
    overlay: feed(() => LIVE_MS),
    explanation: feed(answer => (answer?.final ? 300_000 : 5000)),
    status: panel(LIVE_MS),
    alerts: panel(5000),
    letters: panel(5000),
  };
}

export function steer(feeds, state, job) {
  const { summary, name, group, figure } = state;
  const exploring = state.tab === "explore" && summary;
  const times = state.isFixed
    ? { from: state.from == null ? null : iso(state.from), to: state.to == null ? null : iso(state.to) }
    : { range: state.range };
  const wish = (route, parameters, subject = name) => ({
    url: address(route, { summary: name, ...times, ...parameters }),
    subject,
  });
  const listing = exploring && !group && summary.group_by.length;
  feeds.view.want(exploring ? wish("view", { group }, name + group) : null);
  feeds.table.want(listing ? tableWish(wish, state, feeds.table.data) : null);
  const overlaid = listing && summary.window && state.overlay.length;
  feeds.overlay.want(overlaid ? wish("series", { group: state.overlay, figure: figure.key }, name + figure.key) : null);
  // With many groups an explanation is slow, so the charts and the table go first.
  const isBusy = [feeds.view, feeds.table].some(feed => feed.isStale && !feed.problem);
  const explanation = exploring && state.isFixed ? wish("explain", { group, figure: figure.key }) : null;
  const mayExplain = explanation && (!isBusy || explanation.url === feeds.explanation.url);
  // One of another range would mislead, even dimmed.
  feeds.explanation.want(mayExplain ? { ...explanation, subject: explanation.url } : null);
  feeds.status.want({ url: address("status") });
  feeds.alerts.want(job.has_alerts ? { url: address("alerts") } : null);
  const hasNoLetters = feeds.status.data?.data?.ledger?.dead_lettered === 0 || !feeds.status.data?.read_at;
  feeds.letters.want(state.tab === "pipeline" && !hasNoLetters ? { url: address("dead-letters") } : null);
}

function tableWish(wish, state, last) {
  const order = {
    sort: state.sort,
    by: state.byChange ? "change" : null,
    order: state.ascending ? "asc" : null,
    search: state.search,
    offset: (state.page - 1) * ROWS,
    limit: ROWS,
  };
  const preview = !last || last.total > MANY_GROUPS ? wish("groups", { ...order, figures: "sorted" }).url : null;
  return { ...wish("groups", { ...order, trend: state.summary.window && state.figure.key }), preview };
}
