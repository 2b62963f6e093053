// Turns the server's points into what the charts take.
import { counted } from "../numbers.js";
import { DAY, HOUR, MINUTE, SECOND, spanOf } from "../times.js";

const UNITS = [
  ["second", SECOND],
  ["minute", MINUTE],
  ["hour", HOUR],
  ["day", DAY],
];

export function slotOf(point) {
  const [start, end] = spanOf(point);
  return { start, end, final: point.final };
}

// The server's range ends near the last closed window. Open ones that follow with no gap belong in view too.
export function chartRange({ range, points }) {
  const slots = points.map(slotOf);
  let [start, end] = range ? spanOf(range) : [slots[0].start, slots[0].end];
  for (const slot of slots) if (slot.start <= end) end = Math.max(end, slot.end);
  start = Math.min(start, slots[0].start);
  return [start, end > start ? end : slots.at(-1).end];
}

// Points can differ in length, so events are drawn as a rate, in the shortest unit that has at least one.
export function rateUnit(points) {
  const rates = points.map(point => point.figures.count.value / (Date.parse(point.end) - Date.parse(point.start)));
  const [name, length] = UNITS.find(([, length]) => Math.max(...rates) * length >= 1) ?? UNITS.at(-1);
  return { name, length };
}

export function trace(name, colour, points, figure, unit) {
  const read = point => {
    const slot = slotOf(point);
    const { value = null, bounds, item } = point.figures[figure.key] ?? {};
    if (figure.metric) return { ...slot, value, bounds, remark: item };
    return { ...slot, value: (value * unit.length) / (slot.end - slot.start), remark: counted(value, "event") };
  };
  return { name, colour, points: points.map(read) };
}
