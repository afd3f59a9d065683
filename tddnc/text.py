"""Making text from a peer or a file system safe to show."""

import unicodedata

# Controls, invisible formatting (which includes the bidi controls), surrogates, and line and paragraph separators.
_UNSAFE_CATEGORIES = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian, the Indic scripts and emoji are spelled with these two.
_JOINERS = "\u200c\u200d"


def printable(text: str) -> str:
    """The text as one line that cannot steer a terminal or reorder what stands around it."""
    return text if text.isprintable() else "".join(map(_escape, text))


def _escape(character: str) -> str:
    if character in _JOINERS or unicodedata.category(character) not in _UNSAFE_CATEGORIES:
        return character
    if "\udc80" <= character <= "\udcff":  # Python's stand-in for a byte that is not UTF-8
        return f"\\x{ord(character) - 0xDC00:02x}"
    return character.encode("unicode_escape").decode("ascii")
