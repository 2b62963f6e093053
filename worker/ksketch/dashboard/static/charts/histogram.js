// A distribution over the whole range. Each bin is a start, an end and a count.
import { html } from "../dom.js";
import { number, short } from "../numbers.js";
import { colour } from "../theme.js";
import { axis, valueAxis, valueRange } from "./axes.js";
import { chart } from "./chart.js";

const LABELS = 5;

const kind = {
  shape: spec => spec.log,
  data: ({ bins, log }) => [
    bins.map((_, index) => index + 0.5),
    bins.map(([, , count]) => (log && count <= 0 ? null : count)),
  ],
  options(host) {
    const { log } = host.spec;
    const edge = index => host.spec.bins[index]?.[0] ?? host.spec.bins.at(-1)[1];
    const splits = () =>
      Array.from({ length: LABELS }, (_, at) => Math.round((at * host.spec.bins.length) / (LABELS - 1)));
    return {
      padding: [14, 20, 0, 0],
      scales: {
        x: { time: false, range: () => [0, host.spec.bins.length] },
        y: { distr: log ? 3 : 1, range: (_, least, most) => valueRange(log, least, most) },
      },
      axes: [axis({ size: 24, splits, values: (_, ticks) => ticks.map(each => short(edge(each))) }), valueAxis(log)],
      cursor: { y: false, points: { show: false }, drag: { x: false, y: false } },
      series: [
        {},
        { fill: colour("c0", 0.85), width: 0, paths: uPlot.paths.bars({ size: [0.88] }), points: { show: false } },
      ],
    };
  },
  tip({ bins }, plot) {
    const [start, end, count] = bins[plot.cursor.idx] ?? [];
    return (
      count != null && [
        html("div", {}, `${number(start)} to ${number(end)}: `, html("b", {}, `about ${number(count)}`)),
      ]
    );
  },
};

export const histogram = (label, { bins }, log) => chart(label, { kind, bins, log });
