"""What changed in a summary between two ranges, and where. docs/explain.md has the method.

`compare` is the statistics, over roll-ups from anywhere. `explain` reads the roll-ups from Kafka, and calls it.
"""

from ksketch.explanation.comparison import compare
from ksketch.explanation.periods import Period
from ksketch.explanation.ranges import ranges_to_compare
from ksketch.explanation.reading import explain
from ksketch.explanation.result import Explanation
from ksketch.explanation.wording import as_text

__all__ = ["Explanation", "Period", "as_text", "compare", "explain", "ranges_to_compare"]
