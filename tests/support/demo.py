"""Reads what a piped `ksketch demo` prints."""

import re


def assert_every_request_is_shown(output):
    """Both summaries must add up to the number of requests generated, which this returns."""

    def total(pattern):
        return sum(int(count.replace(",", "")) for count in re.findall(pattern, output, re.MULTILINE))

    generated = total(r"^Generated ([\d,]+) requests")
    assert total(r"^by_endpoint .*?  count=([\d,]+)") == generated, output
    assert total(r"^all_traffic .*?  count=([\d,]+)") == generated, output
    return generated
