"""`MisraGries.top` beside `contenders`, as the top items change: python -m benchmarks.sketches.drift"""

from collections import Counter

import numpy as np

from harness.drift import KINDS, drifting_items, merged_in_parts, recall, top_error

COUNT, PARTS, RUNS = 400_000, 600, 10


def main():
    print("| Drift | Listed by | Error of the top 10 | Recall of the top 10 | Of the top 50 |\n|---|---|---|---|---|")
    for kind in KINDS:
        results = {"top": [], "contenders": []}
        for seed in range(RUNS):
            items = drifting_items(kind, COUNT, seed)
            sketch, truth = merged_in_parts(items, PARTS), Counter(items.tolist())
            for method, rows in results.items():
                ten, fifty = getattr(sketch, method)(10), getattr(sketch, method)(50)
                rows.append((top_error(ten, truth), recall(ten, truth), recall(fifty, truth)))
        for method, rows in results.items():
            print("| {} | `{}` | {:.1%} | {:.0%} | {:.0%} |".format(kind, method, *np.mean(rows, axis=0)))


if __name__ == "__main__":
    main()
