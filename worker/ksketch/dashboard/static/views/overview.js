// The chosen figure over time, for the whole or for several groups, beside its heat map.
import { heatLegend, heatMap } from "../charts/heat.js";
import { lineChart } from "../charts/lines.js";
import { html } from "../dom.js";
import { link } from "../state.js";
import { caption, eventsCaption, eventsFigure, metricChart, whyNoValues } from "./cards.js";
import { colourAt, figureName, figures, message, panel, select } from "./parts.js";
import { chartRange, rateUnit, slotOf, trace } from "./traces.js";

export const isOverlaid = state => state.overlay.length > 0 && !state.group && state.summary.group_by.length > 0;

function figurePicker({ summary, figure }) {
  return select(
    "figure",
    "Figure",
    figure.key,
    summary.figures.map(each => [each.key, figureName(each)]),
  );
}

function whole(view, state) {
  const name = state.figure.metric;
  if (!name) return { detail: eventsCaption(view), body: [eventsFigure(view), metricChart(null, view, state)] };
  const metric = view.metrics[name];
  if (!metric.count) return { body: whyNoValues(metric, view) };
  const card = metric.cards.find(each => each.over_time) ?? metric.cards[0];
  const legend = card?.figures && figures(card.figures, card.figures_are_legend);
  return { detail: card?.over_time && caption(card), body: [legend, metricChart(name, view, state)] };
}

function overlaid(answer, state) {
  if (!answer) return { body: message("Loading…") };
  const series = answer.series.map(each => ({
    ...each,
    colour: colourAt(Math.max(0, state.overlay.indexOf(each.id))),
  }));
  const chip = ({ id, label, colour }) =>
    html(
      "a",
      { class: "chip", href: link({ overlay: state.overlay.filter(each => each !== id) }), title: `Remove ${label}` },
      html("i", { class: `swatch ${colour}` }),
      html("span", {}, label),
      "×",
    );
  const chips = html("div", { class: "chips" }, series.map(chip), html("a", { href: link({ overlay: "" }) }, "Clear"));
  const points = series
    .flatMap(each => each.points)
    .sort((one, other) => Date.parse(one.start) - Date.parse(other.start));
  if (!points.length) return { body: [chips, message("These groups have no events in this range.")] };
  const { figure, log } = state;
  const unit = rateUnit(points);
  const traces = series
    .filter(each => each.points.length)
    .map(each => trace(each.label, each.colour, each.points, figure, unit));
  const spec = { traces, range: chartRange({ range: answer.range, points }), log, hidesOpen: !figure.metric };
  return {
    detail: figure.metric ? "by group" : `per ${unit.name}, by group`,
    body: [chips, lineChart(`${figureName(figure)} of each chosen group`, spec)],
  };
}

export function overview({ state, feeds }) {
  const view = feeds.view.data;
  const feed = isOverlaid(state) ? feeds.overlay : feeds.view;
  const loading = { body: message(feeds.view.problem ? "" : "Adding up the summaries…") };
  const { detail, body } = isOverlaid(state) ? overlaid(feed.data, state) : view ? whole(view, state) : loading;
  const name = state.figure.metric;
  const heat = view?.metrics[name]?.heat;
  const hint = html(
    "span",
    { class: "hint" },
    state.isFixed ? "Double-click to go back" : "Drag to zoom in and explain",
  );
  return html(
    "div",
    { class: "overview", "data-key": "overview" },
    panel({ key: "chart", title: figurePicker(state), detail, tools: hint, isStale: feed.isStale }, body),
    heat &&
      panel(
        {
          key: "heat",
          title: name,
          detail: isOverlaid(state) ? "heat map of all groups" : "heat map",
          tools: heatLegend(heat),
          isStale: feeds.view.isStale,
        },
        heatMap(`The distribution of ${name} over time`, {
          heat,
          slots: view.points.map(slotOf),
          range: chartRange(view),
        }),
      ),
  );
}
