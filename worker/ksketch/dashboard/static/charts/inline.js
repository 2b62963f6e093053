// Marks that fit in a table's cell.
import { svg } from "../dom.js";

const WIDTH = 100;
const HEIGHT = 22;

const cell = (name, ...children) =>
  svg(
    "svg",
    { class: name, viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" },
    children,
  );

// Each point is a start, an end and a value. The scale includes zero, and the line breaks where a point is missing.
export function sparkline(points, [first, last]) {
  const values = points.map(point => point[2]);
  const least = Math.min(0, ...values);
  const spread = Math.max(0, ...values) - least || 1;
  const steps = points.map(([start, end, value], index) => {
    const x = (WIDTH * ((start + end) / 2 - first)) / (last - first);
    const y = HEIGHT - 2 - ((HEIGHT - 4) * (value - least)) / spread;
    const place = `${x.toFixed(1)},${y.toFixed(1)}`;
    return points[index - 1]?.[1] >= start ? `L${place}` : `M${place}h0.01`;
  });
  return cell("sparkline", svg("path", { d: steps.join("") }));
}

export function bar(value, most, bounds) {
  const x = each => (most > 0 ? ((WIDTH - 1) * each) / most : 0);
  const [lower, upper] = bounds ?? [];
  return cell(
    "bar",
    svg("rect", { width: Math.max(0, x(value)), y: 6, height: 10 }),
    lower < upper && svg("path", { d: `M${x(lower)},5v12m0,-6H${x(upper)}m0,-6v12` }),
  );
}
