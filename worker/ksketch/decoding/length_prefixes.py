"""Messages that each have their length before them."""


def read_varint(data: bytes, at: int) -> tuple[int, int]:
    """A length of up to five bytes, and the position after it. The length is -1 if there is none."""
    number = 0
    for index, byte in enumerate(data[at : at + 5]):
        number |= (byte & 127) << 7 * index
        if byte < 128:
            return number, at + index + 1
    return -1, at
