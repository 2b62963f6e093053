// Times as text, in the browser's zone or in UTC. All are epoch milliseconds.

export const SECOND = 1000;
export const MINUTE = 60 * SECOND;
export const HOUR = 60 * MINUTE;
export const DAY = 24 * HOUR;

const CLOCK = { hour: "2-digit", minute: "2-digit", hourCycle: "h23" };
const DATE = { month: "short", day: "numeric" };
const formats = new Map();
let inUtc = false;

export function showInUtc(wanted) {
  inUtc = wanted;
}

export const isUtc = () => inUtc;
export const iso = time => new Date(time).toISOString().replace(".000Z", "Z");
export const spanOf = ({ start, end }) => [Date.parse(start), Date.parse(end)];

function formatter(options) {
  const key = JSON.stringify([options, inUtc]);
  if (!formats.has(key))
    formats.set(key, new Intl.DateTimeFormat("en", { ...options, ...(inUtc && { timeZone: "UTC" }) }));
  return formats.get(key);
}

const format = (time, options) => formatter(options).format(time);
const year = time => format(time, { year: "numeric" });
const date = time => format(time, year(time) === year(Date.now()) ? DATE : { ...DATE, year: "numeric" });

function clock(time, precision) {
  const seconds = precision % MINUTE ? { second: "2-digit" } : {};
  return format(time, { ...CLOCK, ...seconds, ...(precision % SECOND ? { fractionalSecondDigits: 3 } : {}) });
}

export const moment = time => `${date(time)}, ${clock(time, SECOND)}`;
export const zoneName = time => formatter({ timeZoneName: "short" }).formatToParts(time).at(-1).value;

export function spanText([start, end]) {
  const precision = start % SECOND || end % SECOND || start % MINUTE || end % MINUTE;
  const to = date(start) === date(end) ? "" : `${date(end)}, `;
  return `${date(start)}, ${clock(start, precision)} – ${to}${clock(end, precision)}`;
}

export function tick(time, step) {
  if (step >= 28 * DAY) return format(time, { month: "short", year: "numeric" });
  const text = clock(time, step);
  return step >= DAY || text === "00:00" ? format(time, DATE) : text;
}

export function duration(length) {
  const units = [
    [DAY, "days"],
    [HOUR, "hours"],
    [MINUTE, "minutes"],
  ];
  const [size, name] = units.find(([size]) => length >= 2 * size) ?? [SECOND, "seconds"];
  return `${Math.round(length / size)} ${name}`;
}

// For <input type="datetime-local">.
export function toField(time) {
  const offset = inUtc ? 0 : new Date(time).getTimezoneOffset() * MINUTE;
  return new Date(time - offset).toISOString().slice(0, 19);
}

export const fromField = text => Date.parse(inUtc ? `${text}Z` : text);
