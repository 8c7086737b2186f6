"""A curve as a table, for terminals and notebooks."""

import html

from .point import End, Point


def verdict(point: Point) -> str:
    text = {-1: "", 0: "stable"}.get(point.n_unstable, f"unstable ({point.n_unstable})")
    return text if point.certain or not text else f"{text}?"


def event_label(kind: str, certain: bool) -> str:
    return kind if certain else f"{kind}?"


def shown_rows(count: int, events: list[int]) -> set[int]:
    """A long curve shows some of its points, with its ends and those beside each event."""
    shown = {index - side for index in events for side in (0, 1)}
    return (shown | {*range(0, count, -(-count // 16)), count - 1}) & set(range(count))


class Tabulated:
    """Gives a curve its `repr` and its Jupyter view."""

    ends: tuple[End, End]

    def _table(self) -> tuple[str, list[list[str]]]:
        """A title, and rows of a label, numbers and a note."""
        raise NotImplementedError

    def _footer(self) -> list[str]:
        sides = zip(("first", "last"), self.ends, strict=True)
        return [f"{side} end: {end.message}" for side, end in sides]

    def __repr__(self) -> str:
        title, rows = self._table()
        widths = [max(len(name), 14) for name in rows[0][1:-2]]
        lines = [
            f"{label:>5} {' '.join(map(str.rjust, values, widths))} {period:>11}  {note}".rstrip()
            for label, *values, period, note in rows
        ]
        return "\n".join([title, *lines, *self._footer()])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        tags = ["th"] + ["td"] * len(rows)
        body = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
            for tag, cells in zip(tags, rows, strict=False)
        )
        footer = "<br>".join(map(html.escape, self._footer()))
        return f"<strong>{html.escape(title)}</strong><table>{body}</table>{footer}"
