"""The seeds with which MurmurHash3 fails HyperLogLog, and the seeds that stand in for them.

An item of up to 8 bytes, or of up to 15 that are zero after the eighth, leaves the hash's second word at seed ^ length.
When that is 0, the two halves of the hash are 2x and 3x for one x, and HyperLogLog needs them independent. Booleans and
packed items add 3 and 5 to the seed, so the weak seeds are -5 to 15. Sketches that use one half only are not harmed.

A sketch stores the seed that it hashes with. So every version merges just those that were hashed alike.
"""

_SEEDS = 2**32
_SHIFT = (
    0x9E3779B9  # Any would do that moves the weak seeds to where nobody picks one. This is 2**32 / the golden ratio.
)


def is_weak(seed: int) -> bool:
    return (seed + 5) % _SEEDS <= 5 + 15


def for_hashing(seed: int, hash_version: int) -> int:
    if hash_version not in (1, 2):
        raise ValueError(f"hash_version must be 1 or 2, not {hash_version!r}")
    return (seed + _SHIFT) % _SEEDS if hash_version == 2 and is_weak(seed) else seed


def as_given(hash_seed: int) -> int:
    given = (hash_seed - _SHIFT) % _SEEDS
    return given if is_weak(given) else hash_seed


def difference(ours: int, theirs: int) -> str:
    """Why sketches with these two stored seeds do not merge."""
    if as_given(ours) != as_given(theirs):
        return f"the seed is {as_given(ours)} here and {as_given(theirs)} there"
    versions = "1 here and 2 there" if is_weak(ours) else "2 here and 1 there"
    return f"both have the seed {as_given(ours)}, but the hash_version is {versions}"
