// The table of groups. The server sorts it and gives one page.
import { sparkline } from "../charts/inline.js";
import { classes, html } from "../dom.js";
import { ROWS } from "../feeds.js";
import { boundsText, changeText, counted, number } from "../numbers.js";
import { link, MOST_OVERLAID } from "../state.js";
import { spanOf, spanText } from "../times.js";
import { colourAt, faint, figureName, message, note, panel } from "./parts.js";

const WIDE_BOUNDS = 0.1;

// A phone has room only for the figure that is charted and the one that is sorted by.
const columnClass = (figure, state, ...more) =>
  classes(...more, figure.key !== state.figure.key && figure.key !== state.sort && "spare");

function sortHeading(figure, byChange, state, ...text) {
  const isSorted = state.sort === figure.key && state.byChange === byChange;
  const ascending = isSorted && !state.ascending;
  const href = link({ sort: figure.key, by: byChange && "change", order: ascending && "asc", page: "" });
  const title = `Sort by ${byChange ? "the change in " : ""}${figureName(figure)}`;
  return html(
    "th",
    {
      scope: "col",
      class: columnClass(figure, state, byChange ? "change" : "number"),
      "aria-sort": isSorted && (state.ascending ? "ascending" : "descending"),
    },
    html("a", { href, title, "aria-label": title }, text),
  );
}

function headings(table, state) {
  const { summary } = state;
  const ofFigure = figure => [
    sortHeading(
      figure,
      false,
      state,
      figure.label ? [html("small", {}, figure.metric), figure.label.replaceAll("_", ".")] : figureName(figure),
    ),
    table.compared && sortHeading(figure, true, state, "Δ"),
  ];
  return html(
    "tr",
    {},
    html("th", { scope: "col", class: "group" }, summary.group_by.join(" · ")),
    summary.window &&
      html("th", { scope: "col", class: "trend" }, html("small", {}, "trend of"), figureName(state.figure)),
    summary.figures.map(ofFigure),
  );
}

function valueCell(figure, found, state) {
  const [lower, upper] = found?.bounds ?? [];
  const isWide = upper - lower > WIDE_BOUNDS * Math.abs(found?.value);
  return html(
    "td",
    { class: columnClass(figure, state, "number"), title: boundsText(found?.bounds) || null },
    found?.item && html("span", { class: "item faint", title: found.item }, found.item),
    isWide && faint("≈"),
    found && number(found.value),
  );
}

function changeCell(figure, change, state) {
  if (!change) return html("td", { class: columnClass(figure, state, "change") });
  const { before, during, stands_out: standsOut } = change;
  const title = `From ${number(before)} to ${number(during)}`;
  return html(
    "td",
    { class: columnClass(figure, state, "change"), title },
    html("span", { class: standsOut && (during > before ? "rose" : "fell") }, changeText(before, during)),
  );
}

function overlayBox({ id, label }, { overlay }) {
  const place = overlay.indexOf(id);
  return html("input", {
    type: "checkbox",
    name: "overlay",
    class: place >= 0 && colourAt(place),
    checked: place >= 0,
    disabled: place < 0 && overlay.length >= MOST_OVERLAID,
    "data-group": id,
    title: "Overlay on the chart",
    "aria-label": `Overlay ${label} on the chart`,
  });
}

function row(group, table, state) {
  const { summary } = state;
  const name = html(
    "a",
    { href: link({ group: group.id }), title: group.label, class: group.overflow && "overflow" },
    group.label,
  );
  return html(
    "tr",
    {},
    html("th", { scope: "row", class: "group" }, html("div", {}, summary.window && overlayBox(group, state), name)),
    summary.window &&
      html("td", { class: "trend" }, group.trend && table.range && sparkline(group.trend, spanOf(table.range))),
    summary.figures.map(figure => [
      valueCell(figure, group.figures[figure.key], state),
      table.compared && changeCell(figure, group.figures[figure.key]?.change, state),
    ]),
  );
}

function footer({ compared, offset, rows, matching }, { summary, page }) {
  const turn = (text, to, isPossible) =>
    isPossible
      ? html("a", { class: "button", href: link({ page: to > 1 && `${to}` }) }, text)
      : html("span", { class: "button disabled" }, text);
  const lastPage = Math.max(1, Math.ceil(matching / ROWS));
  const comparison = compared
    ? `Δ compares the range's closed windows with ${spanText(spanOf(compared.before))}. Colour marks what is beyond chance.`
    : "To see changes, choose a range that has as many closed windows before it.";
  return html(
    "footer",
    {},
    faint(summary.window && comparison),
    (lastPage > 1 || page > 1) &&
      html(
        "span",
        { class: "pages" },
        rows.length > 0 && faint(`${number(offset + 1)}–${number(offset + rows.length)} of ${number(matching)}`),
        turn("Previous", Math.min(page - 1, lastPage), page > 1),
        turn("Next", page + 1, page < lastPage),
      ),
  );
}

export function groupTable({ state, feeds }) {
  const { data: table, isStale, problem } = feeds.table;
  const search = html("input", {
    name: "search",
    type: "search",
    placeholder: "Search groups",
    "aria-label": "Search groups",
    value: state.search,
  });
  const heading = {
    key: "groups",
    kind: "groups",
    title: table ? counted(table.total, "group") : "Groups",
    tools: search,
    isStale,
  };
  if (!table) return panel(heading, message(problem ? "" : "Counting…"));
  return panel(
    heading,
    table.rows.length
      ? html(
          "div",
          { class: "scroll" },
          html(
            "table",
            { id: "groups" },
            html("thead", {}, headings(table, state)),
            html(
              "tbody",
              {},
              table.rows.map(each => row(each, table, state)),
            ),
          ),
        )
      : message(table.matching ? "The table has no such page." : "No group matches."),
    table.partial && note("There are too many groups to count them all, so small ones may be missing or short."),
    footer(table, state),
  );
}
