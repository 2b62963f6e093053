// What changed in a chosen range against the time before: the groups, then the items, then the records.
import { bar } from "../charts/inline.js";
import { html } from "../dom.js";
import { changeText, number, percent } from "../numbers.js";
import { link, zoomed } from "../state.js";
import { spanOf, spanText } from "../times.js";
import { excerpt, faint, message, note, panel } from "./parts.js";

const MOST_ENTRIES = 4;
const CHANGES = { new: "is new", gone: "is gone", more_traffic: "has more traffic", less_traffic: "has less traffic" };

const column = (title, entries) => entries.length > 0 && html("div", { class: "list" }, html("h4", {}, title), entries);
const fromTo = (label, before, during) =>
  html("span", {}, faint(label, " "), before, faint(" → "), html("b", {}, during));

const move = ({ label, before, during }) =>
  fromTo(label.replaceAll("_", "."), number(before.value), number(during.value));

// A wide drag can have an earlier spike in its time before, and then nothing stands out.
function overall({ figures, before, during, verdict }) {
  return html(
    "div",
    { class: "finding" },
    html("p", { class: "moves" }, figures.map(move), fromTo("events", number(before.events), number(during.events))),
    verdict === "nothing" && faint("If you see a spike, drag across it alone. The time before may have had one too."),
  );
}

function groupEntry(group) {
  const { crossing } = group;
  return html(
    "div",
    { class: "finding" },
    html(
      "p",
      {},
      html("a", { href: link({ group: group.id }), title: group.label }, group.label),
      faint(CHANGES[group.change] ?? group.change),
      html(
        "span",
        { class: "share" },
        bar(group.share_of_change, 1),
        `${percent(group.share_of_change)} of the change`,
      ),
    ),
    html(
      "p",
      { class: "moves" },
      group.figures.map(move),
      crossing &&
        fromTo(
          `share above ${number(crossing.value)}:`,
          percent(crossing.share_before),
          percent(crossing.share_during),
        ),
      fromTo("events", number(group.events_before), number(group.events_during)),
    ),
  );
}

function itemEntry(item) {
  const { share_before: before, share_during: during, in_records: records } = item;
  return html(
    "div",
    { class: "finding" },
    html(
      "p",
      {},
      html("b", { title: item.item }, item.item),
      faint(item.metric, item.group && ` in ${item.label}`),
      !records && html("span", { class: `share ${item.change}` }, changeText(before, during)),
    ),
    html(
      "p",
      { class: "moves" },
      records && html("span", {}, html("b", {}, `${records[0]} of ${records[1]}`), faint(" affected records")),
      fromTo(item.weight ? `share of total ${item.weight}` : "share of events", percent(before), percent(during)),
    ),
  );
}

const recordEntry = record =>
  excerpt(`${record.topic}, partition ${record.partition}, offset ${record.offset}`, record.value);

export function explanation({ state, feeds }) {
  const { data: found, problem } = feeds.explanation;
  const heading = { key: "explanation", kind: "explanation", title: "What changed" };
  if (!found) return panel(heading, message(problem ?? "Comparing with the time before…"));
  const { groups, mix, items, records } = found;
  const both = zoomed(state, Date.parse(found.before.start), Date.parse(found.during.end));
  const more = found.groups_changed - Math.min(groups.length, MOST_ENTRIES);
  const order = records.some(record => record.by != null) ? `, by ${found.records_by}` : "";
  return panel(
    {
      ...heading,
      detail: `against ${spanText(spanOf(found.before))}`,
      tools: html("a", { href: link(both) }, "Show both"),
    },
    html("p", { class: "headline" }, found.headline),
    html(
      "div",
      { class: "findings" },
      html(
        "div",
        {},
        column("Overall", found.before.events ? [overall(found)] : []),
        column("Groups", [
          ...groups.slice(0, MOST_ENTRIES).map(groupEntry),
          ...(more > 0 ? [faint(`and ${number(more)} more`)] : []),
        ]),
        column("Traffic mix", mix.slice(0, MOST_ENTRIES).map(groupEntry)),
        column("Heavy hitters", items.slice(0, MOST_ENTRIES).map(itemEntry)),
      ),
      html(
        "div",
        { id: "records" },
        column(`Records${records[0]?.group ? ` of ${records[0].label}` : ""}${order}`, records.map(recordEntry)),
      ),
    ),
    found.notes.map(note),
  );
}
