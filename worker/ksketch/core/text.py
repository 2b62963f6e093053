"""Keeps users' text harmless on a terminal and in a log."""


def printable(text: str) -> str:
    """The text with control and other invisible characters spelt as escapes."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)
