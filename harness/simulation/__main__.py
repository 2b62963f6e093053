"""python -m harness.simulation [--faults N] [--first-seed N] | --seed N [--trace]"""

import argparse
import gc
import sys
import time
import traceback
from collections import Counter
from itertools import count

from harness.simulation.episode import Episode
from harness.simulation.mistakes import MISTAKES
from harness.simulation.oracle import Violation

_MOST_FAILURES = 10


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m harness.simulation", description="Runs seeded episodes of faults.")
    parser.add_argument("--faults", type=int, default=100_000, help="Run seeds until so many faults have struck.")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--seed", type=int, help="Run this one alone.")
    parser.add_argument("--trace", action="store_true", help="Print every client call and log line of --seed.")
    parser.add_argument("--mistakes", nargs="*", choices=MISTAKES, help="Make these, in place of a seed's own.")
    options = parser.parse_args()
    if options.seed is None:
        return run_many(options.first_seed, options.faults, options.mistakes)
    episode = Episode(options.seed, trace=print if options.trace else None, mistakes=options.mistakes)
    outcome = episode.run()
    print(f"Seed {options.seed} passed, with {outcome.faults.total():,} faults. Its digest is {episode.digest()}.")
    return 0


def run_many(first_seed: int, wanted: int, mistakes: list[str] | None) -> int:
    faults, seen, failed = Counter[str](), Counter[str](), []
    gc.freeze()
    gc.set_threshold(50_000)
    for seed in count(first_seed):
        try:
            outcome = Episode(seed, mistakes=mistakes).run()
        except Violation as violation:
            failed.append(seed)
            print(f"Seed {seed}:", *traceback.format_exception_only(violation), flush=True)
        else:
            seen += outcome.seen
            for (fault, _), times in outcome.faults.items():
                faults[fault.value] += times
        if faults.total() >= wanted or len(failed) == _MOST_FAILURES:
            break
    print(f"Seeds {first_seed} to {seed}: {faults.total():,} faults in {time.process_time():.0f} CPU-seconds.")
    for counts in (faults, seen):
        print(*(f"{times:12,} {name}" for name, times in counts.most_common()), "", sep="\n")
    print(f"These seeds failed: {failed}" if failed else "Every ledger and total was exact.")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
