// Draws the Cards of metrics/display.py. The page knows no metric type.
import { histogram } from "../charts/histogram.js";
import { bar } from "../charts/inline.js";
import { lineChart } from "../charts/lines.js";
import { html } from "../dom.js";
import { boundsText, number } from "../numbers.js";
import { colourAt, excerpt, figureName, figures, message, panel } from "./parts.js";
import { chartRange, rateUnit, trace } from "./traces.js";

// All the figures of a metric, or the events if it is null.
export function metricChart(metric, view, state) {
  if (!view.points.length) return null;
  const unit = rateUnit(view.points);
  const traces = state.summary.figures
    .filter(figure => figure.metric === metric)
    .map((figure, index) =>
      trace(metric ? figureName(figure) : `per ${unit.name}`, colourAt(index), view.points, figure, unit),
    );
  const spec = { traces, range: chartRange(view), log: state.log, hidesOpen: !metric };
  return traces.length > 0 && lineChart(`${metric ?? "Events"} over time`, spec);
}

export const caption = card =>
  "caption_number" in card ? `${card.caption} ${number(card.caption_number)}` : card.caption;
export const eventsCaption = view => (view.points.length ? `per ${rateUnit(view.points).name}` : "");
export const eventsFigure = view =>
  figures([{ label: "in this range", value: view.count, bounds: [view.count, view.count] }]);

export function whyNoValues(metric, view) {
  if (metric.uncovered !== view.count) {
    return message(`No usable values: ${number(metric.missing)} missing, ${number(metric.invalid)} invalid.`);
  }
  return message(
    view.only_counted
      ? "No figures yet. Choose a longer range, or one group."
      : "No figures were published for these events.",
  );
}

function bars(answers) {
  const most = Math.max(...answers.map(answer => answer.bounds?.[1] ?? answer.value));
  const row = answer =>
    html(
      "tr",
      { title: boundsText(answer.bounds) },
      html("td", { class: "item", title: answer.label }, answer.label),
      html("td", {}, bar(answer.value, most, answer.bounds)),
      html("td", { class: "number" }, number(answer.value)),
    );
  return html("table", { class: "bars" }, answers.map(row));
}

const cardPanel = (name, card, index, view, state) =>
  panel(
    { key: `${name} ${index}`, title: name, detail: caption(card) },
    card.figures && figures(card.figures, card.figures_are_legend && view.points.length > 0),
    card.over_time && metricChart(name, view, state),
    card.histogram && histogram(`The distribution of ${name}`, card.histogram, state.log),
    card.bars && bars(card.bars),
    card.excerpts &&
      html(
        "div",
        { class: "excerpts" },
        card.excerpts.map(each => excerpt(...each)),
      ),
  );

// `isOnTop` says of a metric's name, or of null for the events, whether the main chart already has it.
export function cards(view, state, isOnTop) {
  const ofMetrics = Object.entries(view.metrics).map(([name, metric]) => {
    if (!metric.count) return !isOnTop(name) && panel({ key: name, title: name }, whyNoValues(metric, view));
    const onTop = isOnTop(name) ? metric.cards.findIndex(card => card.over_time) : -1;
    return metric.cards.map((card, index) => index !== onTop && cardPanel(name, card, index, view, state));
  });
  const events =
    !isOnTop(null) &&
    panel(
      { key: "events", title: "Events", detail: eventsCaption(view) },
      eventsFigure(view),
      metricChart(null, view, state),
    );
  return [ofMetrics, events];
}
