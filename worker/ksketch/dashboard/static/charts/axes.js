// The axes that all charts share.
import { short } from "../numbers.js";
import { colour } from "../theme.js";

const MOST_LOG_TICKS = 7;
export const font = (scale = 1) => `${11 * scale}px ${getComputedStyle(document.body).fontFamily}`;

export const axis = options => ({
  stroke: colour("faint"),
  font: font(),
  grid: { stroke: colour("line", 0.7), width: 1 },
  ticks: { show: false },
  gap: 6,
  ...options,
});

export function valueAxis(isLog) {
  const values = (_, ticks) => ticks.map(each => (each == null ? "" : short(each)));
  const logarithmic = { splits: (_plot, _axis, least, most) => logTicks(least, most), filter: (_, ticks) => ticks };
  return axis({ size: 48, space: 32, values, ...(isLog && logarithmic) });
}

function logTicks(least, most) {
  const first = Math.floor(Math.log10(least));
  const powers = Array.from({ length: Math.ceil(Math.log10(most)) - first + 1 }, (_, index) => 10 ** (first + index));
  const within = ticks => ticks.filter(each => each >= least && each <= most);
  for (const factors of [
    [1, 2, 3, 4, 5, 6, 7, 8, 9],
    [1, 2, 3, 5, 7],
    [1, 2, 5],
    [1, 3],
  ]) {
    const ticks = within(powers.flatMap(power => factors.map(factor => factor * power)));
    if (ticks.length <= MOST_LOG_TICKS) return ticks;
  }
  const step = Math.ceil(within(powers).length / MOST_LOG_TICKS);
  return within(powers).filter((_, index) => index % step === 0);
}

// A linear axis includes zero, so that a small wobble does not look like a spike.
export function valueRange(isLog, least, most) {
  if (least == null || !Number.isFinite(least)) return isLog ? [1, 10] : [0, 1];
  if (isLog) return [least / 1.4, most * 1.4];
  return least === 0 && most === 0 ? [0, 1] : [Math.min(0, least * 1.1), Math.max(0, most * 1.1)];
}
