// Figures over time, each with its bounds as a band. No line leads to an open window, which is only partly counted.
//
// A trace has a `name`, a `colour` and `points`. A point is a slot with a `value`, and perhaps `bounds`.
import { html } from "../dom.js";
import { boundsText, number } from "../numbers.js";
import { colour } from "../theme.js";
import { valueAxis, valueRange } from "./axes.js";
import { chart } from "./chart.js";
import { middle, slotAt, slotHeading, timeOptions } from "./over-time.js";

const FEW_POINTS = 24;
const SERIES_IN_A_TRACE = 4;

// The times, and then a trace's four series: upper, lower, closed and open. A null breaks a line.
function columns({ points }, { log, hidesOpen }) {
  const drawable = value => (value == null || (log && value <= 0) ? null : value);
  const rows = points.flatMap((point, index) => {
    const value = drawable(point.value);
    const [lower, upper] = (point.bounds ?? [null, null]).map(bound => drawable(bound) ?? value);
    const row = point.final ? [upper, lower, value, null] : [null, null, null, hidesOpen ? null : value];
    const previous = points[index - 1];
    const gap = previous?.end < point.start ? [[(previous.end + point.start) / 2, null, null, null, null]] : [];
    return [...gap, [middle(point), ...row]];
  });
  return [0, 1, 2, 3, 4].map(column => rows.map(row => row[column]));
}

// All points if they are few, and otherwise those that no line reaches.
function markedPoints(plot, series) {
  const known = plot.data[series].flatMap((value, index) => (value === undefined ? [] : [{ value, index }]));
  const isAlone = at => known[at - 1]?.value == null && known[at + 1]?.value == null;
  return known.filter((_, at) => known.length <= FEW_POINTS || isAlone(at)).map(each => each.index);
}

function seriesOf(trace, isFilled) {
  const stroke = colour(trace.colour);
  const edge = () => ({ width: 0, points: { show: false } });
  return [
    edge(),
    edge(),
    {
      stroke,
      width: 1.75,
      ...(isFilled && { fill: colour(trace.colour, 0.1) }),
      points: { show: false, filter: markedPoints, size: 5, fill: stroke },
    },
    { stroke, paths: () => null, points: { show: true, size: 7, width: 1.5, fill: colour("panel") } },
  ];
}

const kind = {
  shape: ({ traces, log }) => [traces.map(trace => trace.colour), log],
  data: spec => uPlot.join(spec.traces.map(trace => columns(trace, spec))),
  options(host) {
    const { traces, log } = host.spec;
    const scale = { distr: log ? 3 : 1, range: (_, least, most) => valueRange(log, least, most) };
    return {
      ...timeOptions(host, scale, valueAxis(log)),
      series: [{}, ...traces.flatMap(trace => seriesOf(trace, traces.length === 1))],
      bands: traces.map((trace, index) => ({
        series: [1, 2].map(side => SERIES_IN_A_TRACE * index + side),
        fill: colour(trace.colour, 0.22),
      })),
    };
  },
  tip({ traces }, plot) {
    const time = plot.posToVal(plot.cursor.left, "x");
    const found = traces.map(trace => [trace, slotAt(trace.points, time)]).filter(([, point]) => point);
    if (!found.length) return null;
    const rows = found.map(([trace, point]) =>
      html(
        "tr",
        {},
        html("th", {}, html("i", { class: `swatch ${trace.colour}` }), trace.name),
        html("td", {}, html("b", {}, number(point.value))),
        html("td", { class: "faint" }, point.remark ?? boundsText(point.bounds)),
      ),
    );
    return [slotHeading(found[0][1]), html("table", {}, rows)];
  },
};

// `hidesOpen` is for a figure that is sure to be too low in an open window. The tooltip still has it.
export function lineChart(label, { traces, range, log, hidesOpen = false }) {
  const slots = traces.flatMap(trace => trace.points.map(({ start, end, final }) => ({ start, end, final })));
  return chart(label, { kind, traces, slots, range, log, hidesOpen: hidesOpen && slots.some(slot => slot.final) });
}
