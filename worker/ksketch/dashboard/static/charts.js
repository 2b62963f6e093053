import { bounds, number, short, svg, when } from "./dom.js";

const HEIGHT = 170,
  LEFT = 44,
  RIGHT = 8,
  TOP = 8,
  BOTTOM = 22;
const width = () => Math.min(560, Math.max(300, document.querySelector("main").clientWidth - 60));
const scale = (from, to, start, end) => value =>
  start + (to === from ? 0.5 : (value - from) / (to - from)) * (end - start);
const frame = (label, ...children) =>
  svg("svg", { viewBox: `0 0 ${width()} ${HEIGHT}`, role: "img", "aria-label": label }, children);

function valueAxis(values) {
  const least = Math.min(0, ...values),
    most = Math.max(least + 1e-9, ...values);
  const unit = 10 ** Math.floor(Math.log10((most - least) / 4));
  const step = unit * [1, 2, 5, 10].find(factor => (most - least) / (unit * factor) <= 4.01);
  const first = Math.floor(least / step),
    last = Math.ceil(most / step);
  const y = scale(first * step, last * step, HEIGHT - BOTTOM, TOP);
  const lines = Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step).map(value => [
    svg("line", { class: "grid", x1: LEFT, x2: width() - RIGHT, y1: y(value), y2: y(value) }),
    svg("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, short(value)),
  ]);
  return { y, lines };
}

const footer = labels =>
  labels.map((label, index) =>
    svg(
      "text",
      {
        x: scale(0, labels.length - 1, LEFT, width() - RIGHT)(index),
        y: HEIGHT - 5,
        "text-anchor": index === 0 ? "start" : index === labels.length - 1 ? "end" : "middle",
      },
      label,
    ),
  );

// `traces` is a list of [name, function from a point to {value, lower, upper}].
export function overTime(label, series, traces) {
  const read = traces.map(([name, pick]) => [
    name,
    series.map(point => ({ point, ...pick(point) })).filter(each => each.value != null),
  ]);
  if (series.length < 2) return null;
  const times = [series[0], series.at(-1)].map(point => Date.parse(point.window.start));
  const x = each => scale(...times, LEFT + 4, width() - RIGHT - 4)(Date.parse(each.point.window.start));
  const { y, lines } = valueAxis(
    read.flatMap(([, all]) => all.flatMap(each => [each.lower ?? each.value, each.upper ?? each.value])),
  );
  const along = (all, side) => all.map(each => `${x(each)},${y(each[side] ?? each.value)}`);
  const drawn = read.map(([name, all], index) =>
    svg(
      "g",
      { class: `c${index % 4}` },
      svg("polygon", { class: "band", points: [...along(all, "upper"), ...along(all, "lower").reverse()].join(" ") }),
      svg("polyline", { class: "trace", points: along(all, "value").join(" ") }),
      all.map(each =>
        svg(
          "circle",
          {
            class: each.point.final ? "mark" : "mark open",
            cx: x(each),
            cy: y(each.value),
            r: all.length > 60 ? 1.5 : 2.5,
          },
          svg(
            "title",
            {},
            `${when(each.point.window.start)}  ${name} ${number(each.value)}${"lower" in each ? ` (${bounds(each)})` : ""}`,
          ),
        ),
      ),
    ),
  );
  const clock = time =>
    new Date(time)
      .toISOString()
      .slice(...(times[1] - times[0] >= 86400000 ? [0, 16] : [11, 19]))
      .replace("T", " ");
  return frame(label, lines, drawn, footer([times[0], (times[0] + times[1]) / 2, times[1]].map(clock)));
}

export function histogram(label, { bins }) {
  const { y, lines } = valueAxis(bins.map(bin => bin[2]));
  const x = scale(0, bins.length, LEFT, width() - RIGHT);
  const bars = bins.map(([start, end, count], index) =>
    svg(
      "rect",
      { class: "mark c0", x: x(index), width: x(1) - x(0) - 1, y: y(count), height: y(0) - y(count) },
      svg("title", {}, `${number(start)} to ${number(end)}: about ${number(count)}`),
    ),
  );
  const edges = [0, 1, 2, 3].map(quarter => bins[(quarter * bins.length) / 4][0]);
  return frame(label, lines, bars, footer([...edges, bins.at(-1)[1]].map(short)));
}

export function errorBar({ value, lower = value, upper = value }, most) {
  const x = scale(0, most, 0, 198);
  return svg(
    "svg",
    { viewBox: "0 0 200 14", height: 14, preserveAspectRatio: "none", "aria-hidden": true },
    svg("rect", { class: "mark c0", width: x(value), y: 2, height: 10 }),
    svg("path", { class: "error", d: `M${x(lower)},1v12m0,-6H${x(upper)}m0,-6v12` }),
  );
}
