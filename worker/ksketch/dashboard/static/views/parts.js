// Pieces that several views use.
import { classes, html } from "../dom.js";
import { boundsText, number } from "../numbers.js";

const COLOURS = 8;
const MOST_PIECES = 40;

export const colourAt = index => `c${index % COLOURS}`;
export const message = (...text) => html("p", { class: "message" }, text);
export const note = text => html("p", { class: "note" }, text);
export const faint = (...text) => html("span", { class: "faint" }, text);

export function panel({ key, title, detail, tools, isStale, kind }, ...body) {
  const heading = html("header", {}, html("h3", {}, title, detail && [" ", faint(detail)]), tools);
  return html("section", { class: classes("panel", kind, isStale && "stale"), "data-key": key }, heading, body);
}

export const toggle = (text, href, isOn, title) =>
  html("a", { class: classes("button", isOn && "on"), href, title, "aria-current": isOn && "true" }, text);

export const select = (name, label, chosen, options) =>
  html(
    "select",
    { name, "aria-label": label },
    options.map(([value, text]) => html("option", { value, selected: value === chosen }, text)),
  );

// Answers of metrics/display.py, in large type.
export const figures = (answers, areLegend) =>
  html(
    "div",
    { class: "figures" },
    answers.map((answer, index) =>
      html(
        "div",
        {},
        html("small", {}, areLegend && html("i", { class: `swatch ${colourAt(index)}` }), answer.label),
        html("b", {}, answer.text ?? number(answer.value)),
        answer.bounds && [" ", faint(boundsText(answer.bounds))],
      ),
    ),
  );

// Lines break between the fields of JSON, where they can. The text is never parsed, which would round large integers.
export function excerpt(heading, text) {
  const pieces = text.split(/(?<=,)(?=")/);
  const code = pieces.length > MOST_PIECES ? text : pieces.map(piece => html("span", {}, piece));
  return html("div", { class: "excerpt" }, html("small", {}, heading), html("code", {}, code));
}

export const figureName = ({ metric, label }) => (metric ? `${metric} ${label.replaceAll("_", ".")}`.trim() : "Events");

// What a panel that is read in the background shows in place of its data, or null if it has some.
export function whyNoData(feed, subject) {
  const answer = feed.data;
  if (!answer?.read_at) return message(feed.problem ?? "Reading from Kafka…");
  if (answer.denied) return message(html("b", {}, `This reader may not see ${subject}.`), answer.problem);
  return answer.problem ? message(html("b", {}, `Cannot read ${subject}.`), answer.problem) : null;
}
