"""What `audit` does with a summary's metrics, with no broker."""

import msgspec

from harness.jobs import payload
from ksketch.decoding.record import PlainRecord
from ksketch.metrics.report import as_entry
from ksketch.runner.local import LocalRun
from ksketch.subscriber.records import SummaryRecord
from ksketch.verification.replay import replay
from ksketch.verification.truth import MetricTruth


def audit_locally(job, events):
    """Of a job with one summary, group and window. Gives the findings, which all hold."""
    records = [PlainRecord(payload(event), offset, "in") for offset, event in enumerate(events)]
    (write,) = [each for each in LocalRun(job).summarise(records) if each.topic == job.summary_topic]
    published, (summary,) = msgspec.json.decode(write.value, type=SummaryRecord), job.summaries.values()
    counted = [each for each in replay(job, records) if not summary.where or each.values.holds(summary.where)]
    findings = []
    for name, metric in summary.metrics.items():
        truth, report = MetricTruth(metric, job.limits.item_length), published.metrics[name]
        for event in counted:
            truth.add(event, set(metric.quoted_places(as_entry(report))))
        findings += truth.check(name, report)
    assert published.count == len(counted) and [each for each in findings if not each.holds] == []
    return findings
