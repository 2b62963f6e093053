// A distribution over time. Colour follows the logarithm of the count, so that a few outliers show beside millions.
import { html } from "../dom.js";
import { number } from "../numbers.js";
import { channels } from "../theme.js";
import { valueAxis } from "./axes.js";
import { chart } from "./chart.js";
import { middle, slotAt, slotHeading, timeOptions } from "./over-time.js";

const STOPS = ["heat0", "heat1", "heat2", "heat3"];

function shade(share) {
  const place = share * (STOPS.length - 1);
  const index = Math.min(STOPS.length - 2, Math.floor(place));
  const [from, to] = [channels(STOPS[index]), channels(STOPS[index + 1])];
  return `rgb(${from.map((each, channel) => Math.round(each + (to[channel] - each) * (place - index))).join(",")})`;
}

function extremes(counts) {
  const filled = counts.flat().filter(count => count > 0);
  return [Math.min(...filled), Math.max(...filled)];
}

function drawCells({ slots, edges, counts }, plot) {
  const { ctx, bbox } = plot;
  const [least, most] = extremes(counts);
  const x = time => Math.round(plot.valToPos(time, "x", true));
  const ys = edges.map(edge => Math.round(plot.valToPos(edge, "y", true)));
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  slots.forEach((slot, index) => {
    // Hopping windows overlap, so each gets the width of one hop.
    const neighbour = slots[index + 1] ?? slots[index - 1];
    const width = Math.min(slot.end - slot.start, neighbour ? Math.abs(neighbour.start - slot.start) : Infinity);
    const overlaps = neighbour && neighbour.start < slot.end && slot.start < neighbour.end;
    const [left, right] = (
      overlaps ? [middle(slot) - width / 2, middle(slot) + width / 2] : [slot.start, slot.end]
    ).map(x);
    counts[index].forEach((count, bin) => {
      if (count <= 0) return;
      ctx.fillStyle = shade(most > least ? Math.log(count / least) / Math.log(most / least) : 0.5);
      const height = Math.max(2, ys[bin] - ys[bin + 1]);
      ctx.fillRect(left, ys[bin] - height, Math.max(1, right - left), height);
    });
  });
  ctx.restore();
}

const kind = {
  shape: spec => spec.logarithmic,
  data: ({ slots, edges }) => [slots.map(middle), slots.map(() => edges[0])],
  options(host) {
    const { logarithmic } = host.spec;
    const range = () => {
      const [least, most] = [host.spec.edges[0], host.spec.edges.at(-1)];
      const margin = most - least > 1e-9 * Math.abs(most) ? 0 : Math.abs(most) || 1;
      return [least - margin, most + margin];
    };
    const cells = plot => drawCells(host.spec, plot);
    return {
      ...timeOptions(host, { distr: logarithmic ? 3 : 1, range }, valueAxis(logarithmic), [cells]),
      series: [{}, { paths: () => null, points: { show: false } }],
    };
  },
  tip({ slots, edges, counts }, plot) {
    const slot = slotAt(slots, plot.posToVal(plot.cursor.left, "x"));
    if (!slot) return null;
    const value = plot.posToVal(plot.cursor.top, "y");
    const bin = edges.slice(1, -1).filter(edge => edge < value).length;
    const count = counts[slots.indexOf(slot)][bin];
    const values = bin ? `${number(edges[bin])} to ${number(edges[bin + 1])}` : `Up to ${number(edges[1])}`;
    return [
      slotHeading(slot),
      html("div", {}, `${values}: `, html("b", {}, count ? `about ${number(count)}` : "none")),
    ];
  },
};

export const heatMap = (label, { heat, slots, range }) => chart(label, { kind, ...heat, slots, range });

export function heatLegend({ counts }) {
  const [least, most] = extremes(counts);
  return most > 0 && html("span", { class: "ramp" }, number(least), html("i", {}), number(most));
}
