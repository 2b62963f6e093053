// Whether the job keeps up, and what it could not read.
import { bar } from "../charts/inline.js";
import { html } from "../dom.js";
import { counted, number } from "../numbers.js";
import { moment } from "../times.js";
import { excerpt, faint, figures, message, panel, whyNoData } from "./parts.js";

const MOST_PARTITIONS = 100;
const when = text => (text ? moment(Date.parse(text)) : "–");
const readAt = feed => feed.data?.read_at && `as of ${when(feed.data.read_at)}`;

function standing({ workers, lag, partials_lag: partialsLag, watermark, ledger }) {
  if (!workers) return message("No worker has started yet.");
  return [
    figures(
      [
        { label: "Sketch workers", value: workers.sketch },
        { label: "Merge workers", value: workers.merge },
        { label: "Lag, in input offsets", value: lag },
        partialsLag != null && { label: "Lag, in partials", value: partialsLag },
        watermark && { label: "Watermark", text: when(watermark) },
      ].filter(Boolean),
    ),
    html(
      "p",
      { class: "ledger" },
      html("b", {}, number(ledger.read)),
      ` read = ${number(ledger.summarised)} summarised + ${number(ledger.filtered)} filtered out + `,
      `${number(ledger.tombstones)} tombstones + ${number(ledger.dead_lettered)} dead-lettered`,
    ),
    ledger.skipped > 0 &&
      html(
        "p",
        { class: "banner bad" },
        `${counted(ledger.skipped, "offset")} were deleted before the job read them, and are in no summary.`,
      ),
  ];
}

function partitions({ inputs }) {
  if (!inputs?.length)
    return message(inputs ? "The input has no partitions yet." : "This cluster does not report them.");
  const sorted = inputs.toSorted((one, other) => other.lag - one.lag);
  const row = each =>
    html(
      "tr",
      {},
      html("td", { class: "item", title: each.topic }, each.topic),
      html("td", { class: "number" }, `${each.partition}`),
      html("td", { class: "number" }, number(each.lag)),
      html("td", { class: "spare" }, bar(each.lag, sorted[0].lag)),
      html("td", {}, when(each.event_time), each.idle && faint(" idle")),
    );
  const heading = (text, kind) => html("th", { scope: "col", class: kind }, text);
  return [
    html(
      "div",
      { class: "scroll" },
      html(
        "table",
        { id: "partitions" },
        html(
          "thead",
          {},
          html(
            "tr",
            {},
            heading("Topic"),
            heading("Partition", "number"),
            heading("Lag", "number"),
            heading("", "spare"),
            heading("Event time"),
          ),
        ),
        html("tbody", {}, sorted.slice(0, MOST_PARTITIONS).map(row)),
      ),
    ),
    sorted.length > MOST_PARTITIONS &&
      html("footer", {}, faint(`and ${number(sorted.length - MOST_PARTITIONS)} with less lag`)),
  ];
}

function reasons({ reasons, newest }) {
  if (!reasons.length) return message("None are kept.");
  const example = each =>
    excerpt(
      `${each.topic}, partition ${each.partition}, offset ${each.offset}${each.timestamp ? `, ${when(each.timestamp)}` : ""}`,
      each.value,
    );
  const entry = each =>
    html(
      "div",
      { class: "reason" },
      html("p", {}, html("b", { class: "badge warn" }, number(each.count)), html("b", {}, each.reason)),
      each.advice && html("p", { class: "faint" }, each.advice),
      each.examples.map(example),
    );
  const scope = `Among the newest ${number(newest)} offsets of each partition. \`ksketch dead-letters\` lists all, and \`ksketch replay\` counts those that the job can now read.`;
  return [reasons.map(entry), html("footer", {}, faint(scope))];
}

export function pipelineTab({ feeds: { status, letters } }) {
  const known = status.data?.data;
  const hasNoLetters = known?.ledger?.dead_lettered === 0;
  return [
    panel(
      { key: "status", title: "Workers", detail: readAt(status) },
      whyNoData(status, "the job's status") ?? standing(known),
    ),
    html(
      "div",
      { class: "halves" },
      known && panel({ key: "lag", title: "Lag by partition" }, partitions(known)),
      panel(
        { key: "letters", kind: "letters", title: "Dead letters", detail: readAt(letters) },
        hasNoLetters
          ? message("None. The job could read every record.")
          : (whyNoData(letters, "the dead letters") ?? reasons(letters.data.data)),
      ),
    ),
  ];
}
