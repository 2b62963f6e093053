// The URL holds the whole view, so that any view can be linked to.
import { errorBar, histogram, overTime } from "./charts.js";
import { bounds, html, number, when } from "./dom.js";

const REFRESH_MS = 2000;
const byId = id => document.getElementById(id);
let job,
  loaded = false,
  newest = 0,
  timer;

function state() {
  const asked = new URLSearchParams(location.search);
  const summary = asked.get("summary") ?? job.summaries[0][0];
  const about = new Map(job.summaries).get(summary) ?? { group_by: [] };
  const usual = { s: "5m", m: "1h", h: "1d" }[about.window?.at(-1)] ?? "all";
  return {
    summary,
    about,
    group: asked.get("group") ?? "",
    range: asked.get("range") ?? usual,
    from: asked.get("from") ?? "",
    to: asked.get("to") ?? "",
  };
}

function link(changes) {
  const asked = new URLSearchParams(location.search);
  for (const [name, value] of Object.entries(changes)) value ? asked.set(name, value) : asked.delete(name);
  return `?${asked}`;
}

function go(url) {
  history.pushState(null, "", url);
  showControls();
  refresh();
}

async function ask(path, parameters = {}) {
  const reply = await fetch(`api/${path}?${new URLSearchParams(parameters)}`).catch(() => {
    throw new Error("The dashboard's server does not answer. This is the last that it sent.");
  });
  const answer = await reply.json().catch(() => ({ problem: `The dashboard's server failed (${reply.status}).` }));
  if (!reply.ok) throw new Error(answer.problem);
  return answer;
}

const figure = (name, value, detail, colour = "") =>
  html(
    "div",
    {},
    html("small", {}, name),
    html("br", {}),
    html("b", { class: colour }, number(value)),
    " ",
    html("small", {}, detail ?? ""),
  );
const figures = (...all) => html("div", { class: "figures" }, all);
const card = (title, detail, ...body) =>
  html("section", {}, html("h3", {}, title, " ", html("small", {}, detail)), body);

// The server sends an answer's bounds as a pair, or as null where there is nothing to say of them.
function estimate(answer) {
  if (!answer.bounds) return { value: answer.value };
  const [lower, upper] = answer.bounds;
  return { value: answer.value, lower, upper };
}

function answerFigures(answers, coloured) {
  return figures(
    answers.map((answer, index) =>
      figure(answer.label, answer.value, answer.bounds && bounds(estimate(answer)), coloured ? `c${index % 4}` : ""),
    ),
  );
}

function answersOverTime(name, series) {
  const answers = series[0]?.answers[name] ?? [];
  const traces = answers.map((answer, index) => [
    answer.label || name,
    point => estimate(point.answers[name][index] ?? {}),
  ]);
  return overTime(name, series, traces);
}

function barTable(answers) {
  const most = Math.max(...answers.map(answer => answer.bounds?.[1] ?? answer.value));
  return html(
    "table",
    {},
    answers.map(answer =>
      html(
        "tr",
        { title: bounds(estimate(answer)) },
        html("td", { class: "item", title: answer.label }, answer.label),
        html("td", {}, errorBar(estimate(answer), most)),
        html("td", {}, number(answer.value)),
      ),
    ),
  );
}

// Draws a Card of metrics/display.py. The page knows no metric type.
function metricCard(name, parts, series) {
  const caption = "caption_number" in parts ? `${parts.caption} ${number(parts.caption_number)}` : parts.caption;
  return card(
    name,
    caption,
    parts.figures && answerFigures(parts.figures, parts.figures_are_legend),
    parts.over_time && answersOverTime(name, series),
    parts.histogram && histogram(name, parts.histogram),
    parts.bars && barTable(parts.bars),
    parts.excerpts?.map(([heading, text]) => [html("small", {}, heading), html("code", {}, text)]),
  );
}

function showView(view) {
  if (view.empty) {
    const text = loaded
      ? `No summaries for ${view.label} in this range. Is a worker running, and does the input have records?`
      : `Waiting for summaries in ${job.topic}. \`ksketch run\` publishes them.`;
    return byId("view").replaceChildren(html("p", { class: "empty" }, view.notes?.join(" ") ?? text));
  }
  const { total } = view;
  const span = total.window ? `${when(total.window.start)} to ${when(total.window.end)} UTC` : "All time";
  const lacking = view.only_counted
    ? "No figures yet. Choose a longer range, or one group."
    : "No figures were published for these events.";
  const pending = view.only_counted === 1 ? "event is" : `${number(view.only_counted)} events are`;
  const remarks = [
    total.window && !total.final && ". Hollow points are windows still open",
    view.only_counted > 0 && `. The newest ${pending} not in the metrics' totals yet`,
  ];
  const cards = Object.entries(total.metrics).map(([name, metric]) =>
    metric.count
      ? view.cards[name].map(parts => metricCard(name, parts, view.series))
      : card(
          name,
          "",
          metric.uncovered === total.count
            ? lacking
            : `No usable values: ${number(metric.missing)} missing, ${number(metric.invalid)} invalid.`,
        ),
  );
  const events = card(
    "Events",
    "",
    figures(figure("in this range", total.count, "exact")),
    overTime("Events", view.series, [["events", point => ({ value: point.count })]]),
  );
  byId("view").replaceChildren(
    html("h2", {}, view.label),
    html("small", {}, span, remarks, remarks.some(Boolean) && "."),
    ...view.notes.map(note => html("p", { class: "note" }, note)),
    html("div", { class: "cards" }, cards, events),
  );
}

function showGroups({ groups, total, matching, partial }, chosen) {
  const row = (id, label, count) =>
    html(
      "a",
      { href: link({ group: id }), title: label, ...(id === chosen && { "aria-current": "true" }) },
      html("span", {}, label),
      html("small", {}, count),
    );
  const focused = document.activeElement.getAttribute("href");
  byId("groups").replaceChildren(
    row("", "All groups", `${number(total)} groups`),
    ...groups.map(group => row(group.id, group.label, number(group.count))),
    html(
      "small",
      {},
      matching > groups.length
        ? `${number(matching - groups.length)} more: search to find them`
        : matching || !total
          ? ""
          : "No group matches.",
    ),
    html(
      "small",
      {},
      partial ? "There are too many groups to count them all, so small ones may be missing or short." : "",
    ),
  );
  [...byId("groups").children]
    .find(each => focused && each.getAttribute("href") === focused)
    ?.focus({ preventScroll: true });
}

function showHealth({ workers, lag, watermark, ledger }) {
  const item = (name, value, bad) => html("span", { class: bad ? "bad" : "" }, `${name} `, html("b", {}, value));
  byId("health").replaceChildren(
    ...(workers
      ? [
          item("Workers", Math.max(workers.sketch, workers.merge), !workers.sketch || !workers.merge),
          item("Lag", number(lag)),
          watermark && item("Watermark", when(watermark)),
          item("Read", number(ledger.read)),
          item("Dead letters", number(ledger.dead_lettered), ledger.dead_lettered),
          ledger.skipped && item("Deleted unread", number(ledger.skipped), true),
        ].filter(Boolean)
      : []),
  );
}

function showControls() {
  const now = state();
  for (const id of ["summary", "range", "from", "to"]) byId(id).value = now[id];
  byId("range-picker").hidden = !now.about.window;
  byId("group-picker").hidden = !now.about.group_by.length;
  for (const each of document.querySelectorAll(".custom")) each.hidden = now.range !== "custom" || !now.about.window;
}

function showProblem(text) {
  byId("problem").textContent = text ?? "";
  byId("problem").hidden = !text;
}

async function refresh() {
  const mine = ++newest,
    started = performance.now();
  clearTimeout(timer);
  try {
    if (!job) await start();
    const { summary, group, range, from, to } = state();
    const times = range === "custom" ? { from, to } : { range };
    const [health] = await Promise.all([
      ask("health"),
      ask("groups", { summary, search: byId("search").value, ...times }).then(
        groups => mine === newest && showGroups(groups, group),
      ),
      ask("view", { summary, group, ...times }).then(view => mine === newest && showView(view)),
    ]);
    loaded = health.loaded;
    showHealth(health);
    showProblem(health.problem);
  } catch (error) {
    showProblem(error.message);
  }
  // A view that is slow to make is asked for less often.
  if (mine === newest) timer = setTimeout(refresh, Math.max(REFRESH_MS, 2 * (performance.now() - started)));
}

async function start() {
  job = await ask("job");
  document.title = `${job.name} · ksketch`;
  byId("job").textContent = job.name;
  byId("summary").replaceChildren(...job.summaries.map(([name]) => html("option", { value: name }, name)));
  showControls();
}

byId("summary").onchange = event => go(link({ summary: event.target.value, group: "", range: "" }));
for (const id of ["range", "from", "to"]) byId(id).onchange = event => go(link({ [id]: event.target.value }));
byId("search").oninput = () => {
  clearTimeout(timer);
  newest++;
  timer = setTimeout(refresh, 200);
};
byId("groups").onclick = event => {
  const anchor = event.target.closest("a");
  if (anchor && !event.ctrlKey && !event.metaKey) {
    event.preventDefault();
    go(anchor.href);
  }
};
byId("theme").onclick = () => {
  const dark =
    (localStorage.theme ?? (matchMedia("(prefers-color-scheme: dark)").matches ? "dark" : "light")) === "dark";
  document.documentElement.dataset.theme = localStorage.theme = dark ? "light" : "dark";
};
document.documentElement.dataset.theme = localStorage.theme ?? "";
window.onpopstate = () => {
  showControls();
  refresh();
};
refresh();
