"""Keeps users' text harmless, and their numbers truthful, on a terminal and in a log."""

import math


def printable(text: str) -> str:
    """The text with control and other invisible characters spelt as escapes."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def digits_to_show(number: float, usual: int) -> int:
    """More significant digits just below 1, so that a share of 0.9996 does not read as all."""
    gap = 1 - number
    return max(usual, math.ceil(-math.log10(gap)) + 1) if 1e-12 < gap < 0.01 else usual
