"""A reader of every stored sketch that follows docs/sketch-formats.md, and uses nothing of streamsketch.

`read` gives a dict of a sketch's fields, with what the binary ones hold.
"""

import math
import struct
import zlib
from itertools import accumulate

import msgpack


def double_of(bits):
    return struct.unpack("<d", bits.to_bytes(8, "little"))[0]


def bits_of(double):
    return int.from_bytes(struct.pack("<d", double), "little")


def from_key(key):
    return double_of(key - 2**63 if key >= 2**63 else 2**64 - 1 - key)


def from_zigzag(number):
    return -(number + 1) // 2 if number % 2 else number // 2


class Parts:
    """Reads one binary field. Used in `with`, it checks that nothing is left over."""

    def __init__(self, data):
        self.data, self.at = data, 0

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        assert error or not self.remains()

    def remains(self):
        return self.at < len(self.data)

    def take(self, size):
        self.at += size
        assert self.at <= len(self.data)
        return self.data[self.at - size : self.at]

    def byte(self):
        return self.take(1)[0]

    def double(self):
        return struct.unpack("<d", self.take(8))[0]

    def varint(self):
        byte = self.byte()
        return byte if byte < 128 else byte - 128 + (self.varint() << 7)

    def ascending(self, n):
        return list(accumulate(self.varint() for _ in range(n)))

    def numbers(self, n):
        if n == 0:
            return []
        decimals = self.byte()
        if decimals == 255:
            return [from_key(key) for key in self.ascending(n)]
        first = from_zigzag(self.varint())
        return [(first + above) / 10**decimals for above in [0, *self.ascending(n - 1)]]

    def rising(self, n, step):
        if n == 0:
            return []
        first = self.varint()
        stream = BitStream(self, level=8 * max(0, first.bit_length() - n.bit_length()))
        gaps, zeros = [], 0
        while len(gaps) < n - 1:
            if zeros == 3:
                run = stream.bits(6)
                gaps += [0] * run
                zeros = 3 if run == 63 else 0
            else:
                gaps.append(stream.rice())
                zeros = 0 if gaps[-1] else zeros + 1
        return list(accumulate((gap + step for gap in gaps), initial=first))

    def values(self, n, step):
        if n == 0:
            return []
        decimals = self.byte()
        if decimals == 255:
            return [from_key(key) for key in self.rising(n, step)]
        below_zero = self.varint()
        return [(integer - below_zero) / 10**decimals for integer in self.rising(n, step)]

    def weights(self, n):
        if n == 0:
            return []
        flags = self.byte()
        unit = self.double() if flags & 1 else 1
        stream = BitStream(self)
        changes = [from_zigzag(stream.rice()) if flags & 2 else 0 for _ in range(n)]
        multiples = [1 + change for change in accumulate(changes)]
        return [multiple * unit if unit else double_of(multiple) for multiple in multiples]

    def amount(self):
        code = self.varint()
        return code - 1 if code else self.double()


class BitStream:
    def __init__(self, parts, level=0):
        self.parts, self.level, self.first, self.waiting = parts, level, True, []

    def bit(self):
        if not self.waiting:
            self.waiting = list(f"{self.parts.byte():08b}")
        return int(self.waiting.pop())

    def bits(self, count):
        return sum(self.bit() << place for place in range(count))

    def zeros(self, most):
        count = 0
        while count < most and not self.bit():
            count += 1
        return count

    def rice(self):
        k, zeros = self.level >> 3, self.zeros(12)
        number = (zeros << k) + self.bits(k) if zeros < 12 else self.bits(self.bits(6) + 1)
        length = min(number.bit_length(), 63)
        self.level = 8 * length if self.first else self.level - (self.level >> 2) + 2 * length
        self.first = False
        return number


# Sketches of numbers. Each gives `weighted`: pairs of a value, or of a bucket's ends, and a weight.


def moments(version, count, shrunk, total, remainder, origin, mean_offset, squares, least, most, total_weight=None):
    scale, weight = 2.0**560 if shrunk else 1, count if version == 1 else total_weight
    variance = None
    if weight > 1:
        variance = squares / (count - 1) if version == 1 else squares * weight / (weight - 1)
    return {
        "sum": (total + remainder) * scale,
        "mean": (origin + mean_offset) * scale,
        "variance": variance and variance * scale * scale,
        "min": least,
        "max": most,
    }


def kll(version, count, epsilon, delta, width, variance, unpaired, coins, least, most, levels, weighting=0):
    weighted = []
    with Parts(levels) as parts:
        if weighting:
            n = parts.varint()
            weighted = list(zip(parts.values(n, 0), parts.weights(n), strict=True))
        else:
            for level in reversed(range(parts.varint())):
                n = parts.varint()
                weighted += [(value, 2**level) for value in (parts.numbers(n) if version == 1 else parts.values(n, 0))]
    total = sum(weight for _, weight in weighted)
    rank_error = math.sqrt(2 * variance * math.log(2 / delta)) / total if count else 0
    return {"weighted": sorted(weighted), "rank_error": rank_error, "min": least, "max": most}


def histogram(version, count, size, weighting, buckets):
    with Parts(buckets) as parts:
        shift, n = parts.varint(), parts.varint()
        if shift == 0:
            spans = [(value, value) for value in parts.values(n, 1)]
        else:
            scale = HistogramScale(shift, parts.byte(), parts.double(), parts.double())
            spans = [scale.span(scale.index(scale.least) + offset) for offset in parts.rising(n, 1)]
        weighted = list(zip(spans, parts.weights(n), strict=True))
    return {"weighted": weighted, "min": spans[0][0] if n else 0, "max": spans[-1][1] if n else 0}


class HistogramScale:
    def __init__(self, shift, fractional, least, most):
        self.shift, self.fractional, self.least, self.most = shift, fractional, least, most
        self.skips = not fractional and shift <= 52
        self.limit = 2 ** (52 - shift)

    def bucket(self, magnitude):
        return -(-bits_of(magnitude) // 2**self.shift)

    def index(self, value):
        index = bucket = self.bucket(abs(value))
        if self.skips and bucket <= self.bucket(self.limit):
            index = int(double_of(bucket << self.shift))
        elif self.skips:
            index = bucket - self.bucket(self.limit) + self.limit
        return -index if value < 0 else index

    def span(self, index):
        bucket = abs(index)
        if self.skips:
            bucket = self.bucket(bucket) if bucket <= self.limit else bucket - self.limit + self.bucket(self.limit)
        if bucket == 0:
            return 0, 0
        low = double_of(((bucket - 1) << self.shift) + 1)
        high = double_of(min(bucket << self.shift, bits_of(math.inf) - 1))
        if not self.fractional:
            low, high = math.ceil(low), math.floor(high)
        if index < 0:
            low, high = -high, -low
        return max(low, self.least), min(high, self.most)


def paired(version, count, size, weighting, buckets, accuracy, ranks):
    found = histogram(1, count, size, weighting, buckets)
    epsilon, delta = accuracy or (0.01, 0.01)
    if ranks is not None:
        found["ranks"] = kll(2, count, epsilon, delta, *ranks[:4], found["min"], found["max"], ranks[4], weighting)
    return found | {"epsilon": epsilon, "delta": delta}


def ddsketch(version, count, epsilon, least, most, buckets, size=None, shift=0, weighting=0):
    with Parts(buckets) as parts:
        n = parts.varint()
        stored = parts.ascending(n) if version == 1 else parts.rising(n, 1)
        weights = [parts.varint() for _ in range(n)] if version == 1 else parts.weights(n)
    width = math.log((1 + epsilon) / (1 - epsilon)) * (1 - 1e-6) * 2**shift

    def estimate(signed):
        exponent = abs(signed) - (2**30 >> shift)
        magnitude = 2 * math.exp(exponent * width) / (1 + math.exp(width)) if signed else 0
        return min(max(math.copysign(magnitude, signed), least), most)

    weighted = [(estimate(number - 2**31), weight) for number, weight in zip(stored, weights, strict=True)]
    return {"weighted": weighted, "min": least, "max": most}


def sample_quantiles(version, count, epsilon, delta, least, most, sample):
    with Parts(sample) as parts:
        values = parts.numbers(min(count, math.ceil(12 / epsilon**2 * math.log(2 / delta))))
    return {"weighted": [(value, 1) for value in values], "min": least, "max": most}


def frugal(version, count, quantiles, step, adaptive, blend, state):
    return {"estimates": dict(zip(quantiles, state, strict=False))}


# Sketches of items


def unpacked(data):
    def extension(code, content):
        return int.from_bytes(content, "little", signed=True) if code == 1 else tuple

    def array(elements):
        return tuple(elements[1:]) if elements and elements[0] is tuple else elements

    return msgpack.unpackb(data, ext_hook=extension, list_hook=array, strict_map_key=False)


def item_of(kind, data):
    readers = [
        bytes.decode,
        lambda data: struct.unpack("<q", data)[0],
        lambda data: struct.unpack("<d", data)[0],
        lambda data: data == b"\x01",
        bytes,
        unpacked,
    ]
    return readers[kind](data)


def hyperloglog(version, count, precision, seed, delta, *rest):
    with Parts(rest[-1]) as parts:
        form = rest[0] if version == 1 else parts.byte()
        if form == 0:
            return {"seed": seed, "pairs": hll_pairs(version, parts)}
        m = 2**precision
        registers = nibble_registers(parts, m, form) if version == 1 else huffman_registers(parts, m)
        return {"seed": seed, "form": form, "registers": registers}


def hll_pairs(version, parts):
    n = parts.varint()
    if version == 1:
        return [divmod(number, 64) for number in parts.ascending(n)]
    addresses, stream = parts.rising(n, 0), BitStream(parts)
    return [(address, stream.zeros(63) + 1) for address in addresses]


def nibble_registers(parts, m, form):
    least, packed = parts.byte(), parts.take(m // 2)
    nibbles = [byte & 15 for byte in packed] + [byte >> 4 for byte in packed]
    packed = parts.take(m // 4) if form == 1 else bytes(m // 4)
    low_bits = [byte >> shift & 3 for shift in (0, 2, 4, 6) for byte in packed]
    values = [parts.byte() if nibble == 15 else least + nibble for nibble in nibbles]
    return [4 * value + low for value, low in zip(values, low_bits, strict=True)]


def huffman_registers(parts, m):
    lowest, highest, stream = parts.byte(), parts.byte(), BitStream(parts)
    lengths = {number: stream.bits(4) for number in range(lowest, highest + 1)}
    by_code, counter = {}, 0
    for length in range(1, 16):
        for number in lengths:
            if lengths[number] == length:
                by_code[f"{counter:0{length}b}"] = number
                counter += 1
        counter *= 2
    registers, code = [], ""
    while len(registers) < m:
        code += str(stream.bit())
        if code in by_code:
            registers.append(by_code[code])
            code = ""
    return registers


def kmv(version, count, size, seed, delta, hashes):
    with Parts(hashes) as parts:
        held = parts.ascending(parts.varint())
    estimate = len(held) if len(held) < size else (len(held) - 1) * 2**64 / (held[-1] + 1)
    return {"seed": seed, "hashes": held, "estimate": estimate}


def trailing_zeros(version, count, delta, seed, zeros):
    return {"seed": seed, "zeros": list(zeros), "estimate": 2 ** (sorted(zeros)[len(zeros) // 2] + 0.5) if count else 0}


def misra_gries(version, count, size, total_weight, floor, *rest):
    counters, data, weight, missed = [], b"", 1, 0
    with Parts(rest[-1]) as parts:
        while parts.remains():
            shared, repeated = divmod(parts.byte(), 2) if version == 2 else (0, False)
            length, kind = divmod(parts.varint(), 8)
            data = data[:shared] + parts.take(length)
            if not repeated:
                weight, missed = parts.amount(), parts.amount()
            counters.append((item_of(kind, data), weight, weight + missed))
    assert version == 1 or len(counters) == rest[0]
    return {"counters": counters, "floor": floor, "total_weight": total_weight}


# Samples


def items_in(data):
    items = []
    with Parts(data) as parts:
        while parts.remains():
            length, is_msgpack = divmod(parts.varint(), 2)
            items.append(unpacked(parts.take(length)) if is_msgpack else parts.take(length))
    return items


def reservoir(version, count, size, items):
    return {"items": items_in(items)}


def with_replacement(version, count, size, total_weight, items):
    return {"items": items_in(items), "total_weight": total_weight}


def bottom_k(version, count, size, seed, *rest):
    items = items_in(rest[-1])
    if version == 1:
        return {"items": items, "priorities": rest[0], "ceiling": None}
    thinned = rest[0]
    with Parts(rest[1]) as parts:
        priorities = [double_of(bits) for bits in parts.rising(len(items) + thinned, 0)]
    return {"items": items, "ceiling": priorities.pop() if thinned else None, "priorities": priorities}


def largest(version, count, size, values, ties, items):
    return {"items": items_in(items), "values": values, "ties": ties}


# By tag: the class, its newest version, and its reader
FORMATS = {
    1: ("Moments", 2, moments),
    2: ("KLL", 2, kll),
    3: ("HyperLogLog", 2, hyperloglog),
    4: ("MisraGries", 2, misra_gries),
    5: ("Reservoir", 1, reservoir),
    6: ("EvenOdd", 2, kll),
    7: ("SampleQuantiles", 1, sample_quantiles),
    8: ("Frugal", 1, frugal),
    9: ("DDSketch", 2, ddsketch),
    10: ("TrailingZeros", 1, trailing_zeros),
    11: ("KMV", 1, kmv),
    12: ("WithReplacement", 1, with_replacement),
    13: ("BottomK", 2, bottom_k),
    14: ("Histogram", 1, histogram),
    15: ("Paired", 1, paired),
    16: ("Largest", 1, largest),
}


def read(data):
    assert zlib.crc32(data[:-4]) == int.from_bytes(data[-4:], "little")
    version, (name, newest, reader) = data[0], FORMATS[data[1]]
    assert 1 <= version <= newest
    count, *fields = msgpack.unpackb(data[2:-4])
    return {"class": name, "count": count} | reader(version, count, *fields)
