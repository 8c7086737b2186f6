"""Summaries for terminals and notebooks, and progress bars."""

import html
import warnings
from typing import Any

from tqdm import TqdmWarning


class Summarised:
    """Gives a result its `repr` and its Jupyter view, from a title and rows of facts."""

    def _summary(self) -> tuple[str, dict[str, str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max(map(len, rows), default=0)
        return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows.items())])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<strong>{html.escape(title)}</strong><table>{body}</table>"


def progress_bar(show: bool, description: str, **options: Any) -> Any:
    """A tqdm bar that suits the terminal or the notebook, and stays hidden on short jobs."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and draws a text bar, which is fine.
        warnings.simplefilter("ignore", TqdmWarning)
        from tqdm.auto import tqdm

    return tqdm(desc=description, disable=not show, **{"delay": 1.0, "leave": False, **options})
