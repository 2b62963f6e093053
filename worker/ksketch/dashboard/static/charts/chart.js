// <ks-chart>: a uPlot that lasts through refreshes, fits its box and has a tooltip.
//
// Its `spec` has a `kind` and plain data. A kind has:
//   shape(spec)      what a new uPlot is needed for, where new data alone would not do
//   options(chart)   uPlot's options
//   data(spec)       uPlot's data
//   tip(spec, plot)  the tooltip's nodes for the place of the cursor, if any
import { html, patch } from "../dom.js";
import { theme } from "../theme.js";
import { isUtc } from "../times.js";

const TIP_GAP = 14;

class Chart extends HTMLElement {
  isDragging = false;
  #spec;
  #plot;
  #drawn = {};
  #tip = html("div", { class: "tip", hidden: true });
  #resizing = new ResizeObserver(() => this.draw());

  get spec() {
    return this.#spec;
  }

  set spec(spec) {
    this.#spec = spec;
    this.draw();
  }

  connectedCallback() {
    this.#resizing.observe(this);
  }

  disconnectedCallback() {
    this.#resizing.disconnect();
    this.#plot?.destroy();
    this.#plot = null;
  }

  draw() {
    if (!this.isConnected || !this.clientWidth || this.isDragging) return;
    const { kind, ...data } = this.#spec;
    const size = { width: this.clientWidth, height: this.clientHeight };
    const drawn = { kind, shape: JSON.stringify([kind.shape(data), theme(), isUtc()]), data: JSON.stringify(data) };
    if (!this.#plot || drawn.kind !== this.#drawn.kind || drawn.shape !== this.#drawn.shape) this.#create(size);
    else if (drawn.data !== this.#drawn.data) this.#plot.setData(kind.data(this.#spec));
    if (this.#plot.width !== size.width || this.#plot.height !== size.height) this.#plot.setSize(size);
    this.#drawn = drawn;
  }

  #create(size) {
    this.#plot?.destroy();
    const options = this.#spec.kind.options(this);
    const hooks = { ...options.hooks, setCursor: [plot => this.#showTip(plot)] };
    const all = { ...options, ...size, hooks, legend: { show: false } };
    this.#plot = new uPlot(all, this.#spec.kind.data(this.#spec), this);
    this.#plot.over.addEventListener("mouseleave", () => this.#tip.toggleAttribute("hidden", true));
    this.#tip.hidden = true;
    this.append(this.#tip);
  }

  #showTip(plot) {
    const { left, top } = plot.cursor;
    const nodes = left >= 0 && !this.isDragging && plot.over.matches(":hover") && this.#spec.kind.tip(this.#spec, plot);
    this.#tip.hidden = !nodes;
    if (!nodes) return;
    patch(this.#tip, nodes);
    const x = plot.over.offsetLeft + left;
    const beside = x > this.clientWidth / 2 ? x - TIP_GAP - this.#tip.offsetWidth : x + TIP_GAP;
    this.#tip.style.left = `${Math.max(0, Math.min(beside, this.clientWidth - this.#tip.offsetWidth))}px`;
    this.#tip.style.top = `${Math.max(0, top - this.#tip.offsetHeight / 2)}px`;
  }
}

customElements.define("ks-chart", Chart);

export function chart(label, spec) {
  const node = html("ks-chart", { role: "img", "aria-label": label });
  node.spec = spec;
  return node;
}
