// What all charts over time share: the time axis, one crosshair, dragging to zoom, and the strip of open windows.
//
// Their specs have a `range`, and `slots`: the start and end of each point, and whether it is final.
import { html } from "../dom.js";
import { colour } from "../theme.js";
import { DAY, HOUR, isUtc, MINUTE, SECOND, spanText, tick } from "../times.js";
import { axis, font } from "./axes.js";

const LEAST_DRAG = 6;
// Between the ticks. uPlot takes 30 days for a month, and 365 for a year.
const STEPS = [
  [1, [1, 5, 10, 50, 100, 500]],
  [SECOND, [1, 2, 5, 10, 15, 30]],
  [MINUTE, [1, 2, 5, 10, 15, 30]],
  [HOUR, [1, 2, 3, 6, 12]],
  [DAY, [1, 2, 3, 7, 15, 30, 60, 90, 180]],
  [365 * DAY, [1, 2, 5, 10, 25, 100, 1000]],
].flatMap(([unit, counts]) => counts.map(count => count * unit));

export const middle = slot => (slot.start + slot.end) / 2;

export function slotAt(slots, time) {
  const holding = slots.filter(slot => slot.start <= time && time <= slot.end);
  return holding.sort((one, other) => Math.abs(middle(one) - time) - Math.abs(middle(other) - time))[0];
}

export const slotHeading = slot =>
  html("p", {}, spanText([slot.start, slot.end]), !slot.final && html("em", {}, "still open"));

export function timeOptions(chart, yScale, yAxis, draw = []) {
  const unbound = () => null;
  return {
    ms: 1,
    padding: [14, 24, 0, 0],
    ...(isUtc() && { tzDate: time => uPlot.tzDate(new Date(time), "Etc/UTC") }),
    scales: { x: { time: true, range: () => chart.spec.range }, y: yScale },
    axes: [
      axis({
        size: 24,
        space: 62,
        incrs: STEPS,
        values: (_plot, ticks, _axis, _space, step) => ticks.map(each => tick(each, step)),
      }),
      yAxis,
    ],
    cursor: {
      y: false,
      points: { show: false },
      sync: { key: "time", scales: ["x", null] },
      bind: { mousedown: unbound, mouseup: unbound, dblclick: unbound },
    },
    hooks: { init: [plot => zoomByDragging(chart, plot)], draw: [...draw, plot => markOpenWindows(chart.spec, plot)] },
  };
}

// uPlot's own dragging knows only the mouse, and rescales the data that it has. This asks for finer data.
function zoomByDragging(chart, plot) {
  const { over } = plot;
  const place = event => Math.max(0, Math.min(over.clientWidth, event.clientX - over.getBoundingClientRect().left));
  const select = (left, width) => plot.setSelect({ left, width, top: 0, height: over.clientHeight }, false);
  const zoom = detail => chart.dispatchEvent(new CustomEvent("zoom", { bubbles: true, detail }));
  let start;

  over.addEventListener("pointerdown", event => {
    if (event.button !== 0) return;
    start = place(event);
    chart.isDragging = true;
    over.setPointerCapture(event.pointerId);
  });
  over.addEventListener("pointermove", event => {
    if (chart.isDragging) select(Math.min(start, place(event)), Math.abs(place(event) - start));
  });
  over.addEventListener("pointerup", event => {
    if (!chart.isDragging || Math.abs(place(event) - start) < LEAST_DRAG) return;
    const times = [start, place(event)].map(x => plot.posToVal(x, "x")).sort((one, other) => one - other);
    zoom(snapped(chart.spec.slots, ...times));
  });
  over.addEventListener("lostpointercapture", () => {
    chart.isDragging = false;
    select(0, 0);
    chart.draw();
  });
  over.addEventListener("dblclick", () => zoom(null));
}

// To the points that the drag passed over, or else the one that it lay in.
function snapped(slots, from, to) {
  const passed = slots.filter(slot => from <= middle(slot) && middle(slot) <= to);
  const chosen = passed.length ? passed : [slotAt(slots, (from + to) / 2) ?? { start: from, end: to }];
  return [
    Math.floor(Math.min(...chosen.map(slot => slot.start))),
    Math.ceil(Math.max(...chosen.map(slot => slot.end))),
  ];
}

function markOpenWindows({ slots }, plot) {
  const closedUntil = Math.max(...slots.filter(slot => slot.final).map(slot => slot.start));
  const open = slots.filter(slot => !slot.final && slot.start > closedUntil);
  if (!open.length) return;
  const { ctx, bbox } = plot;
  const right = bbox.left + bbox.width;
  const left = Math.max(bbox.left, plot.valToPos(Math.min(...open.map(slot => slot.start)), "x", true));
  if (left >= right) return;
  const ratio = uPlot.pxRatio;
  ctx.save();
  ctx.beginPath();
  ctx.rect(left, bbox.top, right - left, bbox.height);
  ctx.clip();
  ctx.beginPath();
  for (let x = left - bbox.height; x < right; x += 7 * ratio) {
    ctx.moveTo(x, bbox.top + bbox.height);
    ctx.lineTo(x + bbox.height, bbox.top);
  }
  ctx.lineWidth = ratio;
  ctx.strokeStyle = colour("faint", 0.22);
  ctx.stroke();
  ctx.restore();
  ctx.save();
  ctx.font = font(ratio);
  ctx.fillStyle = colour("faint");
  ctx.textAlign = "right";
  ctx.textBaseline = "bottom";
  ctx.fillText("open", right, bbox.top - ratio);
  ctx.restore();
}
