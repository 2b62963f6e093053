// Numbers as text.

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const fraction = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const isExtreme = value => Math.abs(value) >= 1e15 || (value !== 0 && Math.abs(value) < 1e-6);

export function number(value) {
  if (value == null) return "–";
  if (isExtreme(value)) return value.toExponential(2);
  // More digits just below 1, so that a share of 0.9996 does not read as all.
  const gap = 1 - value;
  if (gap > 1e-12 && gap < 0.01) return `${Number(value.toPrecision(Math.ceil(-Math.log10(gap)) + 1))}`;
  return (Math.abs(value) >= 100 ? whole : fraction).format(value);
}

export const short = value => (isExtreme(value) ? value.toExponential(0) : compact.format(value));
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;

export function percent(share) {
  const digits = share > 0.99 && share < 1 ? 4 : 2;
  return `${Number((100 * share).toPrecision(digits))}%`;
}

// The server sends bounds as a pair, or none where there is nothing to say of them.
export function boundsText(bounds) {
  if (!bounds) return "";
  const [lower, upper] = bounds;
  if (lower == null || upper == null) return "no bound";
  return lower === upper ? "exact" : `${number(lower)} to ${number(upper)}`;
}

// A large rise reads better as a factor.
export function changeText(before, during) {
  if (before === during) return "0%";
  if (!before) return "from 0";
  const relative = (during - before) / Math.abs(before);
  if (relative >= 2 && before > 0) return `×${short(Number((relative + 1).toPrecision(2)))}`;
  const size = Math.round(100 * Math.abs(relative));
  return size ? `${relative > 0 ? "+" : "−"}${short(size)}%` : "0%";
}
