"""A stream whose most frequent items change as it goes, and how well a list of top items describes it."""

import numpy as np

import streamsketch as ss

ITEMS = 100_000
PHASES = 20


KINDS = {
    "none": lambda weights, phase, random: weights,
    "gradual": lambda weights, phase, random: np.roll(weights, 10 * phase),
    "among the top": lambda weights, phase, random: np.concatenate([random.permutation(weights[:200]), weights[200:]]),
    "sudden": lambda weights, phase, random: random.permutation(weights),
}
"""Each gives the items' weights in a phase."""


def drifting_items(kind, count, seed):
    """In each phase, the items follow Zipf's law with exponent 1."""
    random, weights, phases = np.random.default_rng(seed), 1 / np.arange(1, ITEMS + 1), []
    for phase in range(PHASES):
        cumulative = np.cumsum(KINDS[kind](weights, phase, random))
        phases.append(np.searchsorted(cumulative, random.random(count // PHASES) * cumulative[-1]))
    return np.concatenate(phases)


def merged_in_parts(items, parts):
    """With the epsilon that a job has by default."""
    total = ss.MisraGries(0.005)
    for some in np.array_split(items, parts):
        part = total.spawn()
        part.update_many(some)
        total.merge(part)
    return total


def top_error(listed, truth):
    """The mean relative error of the listed estimates."""
    return float(np.mean([abs(each.estimate - truth[each.item]) / truth[each.item] for each in listed]))


def recall(listed, truth):
    """The share of the true top items, as many as are listed, that are in the list."""
    return len({each.item for each in listed} & {item for item, _ in truth.most_common(len(listed))}) / len(listed)
