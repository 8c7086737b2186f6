"""Summaries for terminals and notebooks, and progress bars."""

import contextlib
import html
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import tqdm

# When progress goes to a file, the wait for its first line, and the longest wait between lines.
FIRST_LOG_SECONDS = 4.0
LOG_SECONDS = 30.0
# How often a bar redraws itself.
_TICK_SECONDS = 1.0

# Tells the user what a job is doing now.
Report = Callable[[str], None]
# For each bar that is open, from the outermost on, the signal that its job has finished.
_open: list[threading.Event] = []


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


class _Log:
    """Turns a bar that redraws itself into a line for each redrawing."""

    def write(self, text: str) -> None:
        if text := text.strip():
            print(text, file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def _redraws() -> bool:
    """Whether a person is watching, in a terminal or a notebook."""
    notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return notebook or bool(getattr(sys.stderr, "isatty", bool)())


def _new_bar(options: dict[str, Any]) -> tqdm.tqdm:
    if not _redraws():
        wait = min(FIRST_LOG_SECONDS, LOG_SECONDS)
        return tqdm.tqdm(
            file=_Log(),
            position=0,
            ascii=True,
            delay=wait,
            mininterval=wait,
            maxinterval=math.inf,
            **options,
        )
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and draws a text bar, which is fine.
        warnings.simplefilter("ignore", tqdm.TqdmWarning)
        from tqdm import auto

    return auto.tqdm(delay=1.0, **options)


def _tick(bar: tqdm.tqdm, finished: threading.Event, in_log: bool) -> None:
    """Redraw `bar` while its owner waits for a compilation or a long kernel."""
    began = time.monotonic()
    while not finished.wait(_TICK_SECONDS):
        # A job's bar keeps quiet while one of its parts shows another.
        if _open[-1] is finished:
            bar.update(0)
        if in_log:
            # The lines of a long job grow sparser.
            half = (time.monotonic() - began) / 2
            bar.mininterval = min(max(FIRST_LOG_SECONDS, half), LOG_SECONDS)


@contextlib.contextmanager
def progress_bar(show: bool, description: str, **given: object) -> Iterator[tqdm.tqdm]:
    """A tqdm bar that suits the terminal, the notebook or a log, and stays hidden on short jobs."""
    # With these two, a redrawing needs no progress, and does not upset the rate.
    options = {"miniters": 0, "smoothing": 0}
    options |= {"desc": description, "disable": not show, "leave": False, **given}
    with _new_bar(options) as bar:
        if not show:
            yield bar
            return
        finished = threading.Event()
        ticker = threading.Thread(target=_tick, args=(bar, finished, not _redraws()), daemon=True)
        _open.append(finished)
        ticker.start()
        try:
            yield bar
        finally:
            finished.set()
            ticker.join()
            _open.remove(finished)


@contextlib.contextmanager
def status_line(show: bool, description: str) -> Iterator[Report]:
    """Progress for a job of unknown length: the time so far, and what it last reported."""
    with progress_bar(show, description, bar_format="{desc} [{elapsed}]{postfix}") as bar:

        def report(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield report
