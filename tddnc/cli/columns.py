"""Plain-text tables."""

from collections.abc import Sequence


def columns(rows: Sequence[Sequence[str]], *, left: int = 0) -> str:
    """Line the cells up: the first `left` columns flush left, the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{'<' if index < left else '>'}{width}" for index, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, formats)).rstrip() for row in rows)
