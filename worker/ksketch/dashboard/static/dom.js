// Every node is made here, and text only ever becomes a text node: users' values cannot become markup.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat(Infinity).filter(child => child != null && child !== false));
  return node;
}

export const html = (tag, attributes, ...children) => build(document.createElement(tag), attributes, children);
export const svg = (tag, attributes, ...children) =>
  build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const fraction = new Intl.NumberFormat("en", { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export function number(value) {
  if (value == null) return "–";
  // More digits just below 1, so that a share of 0.9996 does not read as all.
  const gap = 1 - value;
  if (gap > 1e-12 && gap < 0.01) return `${Number(value.toPrecision(Math.ceil(-Math.log10(gap)) + 1))}`;
  return (Math.abs(value) >= 100 ? whole : fraction).format(value);
}

export const short = value => compact.format(value);
export const bounds = ({ lower, upper }) =>
  lower == null ? "no bound" : lower === upper ? "exact" : `${number(lower)} to ${number(upper)}`;
export const when = text => text.slice(0, 19).replace("T", " ");
