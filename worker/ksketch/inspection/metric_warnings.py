"""What a job's metrics say against their own options."""

from collections.abc import Iterator

from ksketch.job import Job


def metric_warnings(job: Job) -> Iterator[str]:
    for summary_name, summary in job.summaries.items():
        for name, metric in summary.metrics.items():
            for warning in metric.warnings(job.output.sketch_format):
                yield f"{job.place('summaries', summary_name, 'metrics', name)}: {name}: {warning}"
