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

# When progress goes to a file, the wait for the first line. A shorter job writes nothing.
FIRST_LOG_SECONDS = 4.0
# The longest wait between lines in a file, so that a long job is still seen to be alive.
LOG_SECONDS = 30.0
# On a screen, the wait before a bar appears. A shorter job shows nothing.
_FIRST_DRAW_SECONDS = 1.0
# How often a bar redraws itself, which keeps its clock running.
_TICK_SECONDS = 1.0

# Tells the user what a job is doing now.
Report = Callable[[str], None]
# For each bar that is open, from the outermost on, the signal that its job has finished.
_open_bars: list[threading.Event] = []


class Summarised:
    """Gives a result its `repr` and its Jupyter view, from a title and rows of facts."""

    def _summary(self) -> tuple[str, dict[str, str]]:
        """The title, and the text of each row by its name."""
        raise NotImplementedError

    def __repr__(self) -> str:
        title, rows = self._summary()
        width = max(map(len, rows), default=0)
        lines = [f"  {name:<{width}}  {text}" for name, text in rows.items()]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, rows = self._summary()
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in rows.items()
        )
        return f"<strong>{html.escape(title)}</strong><table>{body}</table>"


class _Log:
    """A file for tqdm to write to, which prints each redrawing of a bar as a line of its own."""

    def write(self, text: str) -> None:
        line = text.strip()
        if line:
            print(line, file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def _on_screen() -> bool:
    """Whether stderr goes to a terminal or a notebook, where a bar can redraw itself."""
    if type(sys.stderr).__module__.startswith(("ipykernel", "marimo")):
        return True
    return hasattr(sys.stderr, "isatty") and bool(sys.stderr.isatty())


def _log_bar(options: dict[str, Any]) -> tqdm.tqdm:
    """A bar that writes a line now and then, for output that goes to a file."""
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


def _screen_bar(options: dict[str, Any]) -> tqdm.tqdm:
    """A bar that redraws itself: a widget in a notebook, and text in a terminal."""
    with warnings.catch_warnings():
        # Without ipywidgets, tqdm warns and draws a text bar, which is fine.
        warnings.simplefilter("ignore", tqdm.TqdmWarning)
        from tqdm import auto

    return auto.tqdm(delay=_FIRST_DRAW_SECONDS, **options)


def _tick(bar: tqdm.tqdm, finished: threading.Event, in_log: bool) -> None:
    """Redraw `bar` from a thread, while its owner waits for a compilation or a long kernel."""
    began = time.monotonic()
    while not finished.wait(_TICK_SECONDS):
        # A job's bar keeps quiet while one of its parts shows another.
        if _open_bars[-1] is finished:
            bar.update(0)
        if in_log:
            # The lines of a long job grow sparser.
            elapsed = time.monotonic() - began
            bar.mininterval = min(max(FIRST_LOG_SECONDS, elapsed / 2), LOG_SECONDS)


@contextlib.contextmanager
def progress_bar(show: bool, description: str, **tqdm_options: object) -> Iterator[tqdm.tqdm]:
    """A tqdm bar that suits the terminal, the notebook or a log, and stays hidden on short jobs."""
    options = {
        "desc": description,
        "disable": not show,
        "leave": False,
        # With these two, a redrawing needs no progress, and does not upset the rate.
        "miniters": 0,
        "smoothing": 0,
        **tqdm_options,
    }
    in_log = not _on_screen()
    new_bar = _log_bar if in_log else _screen_bar
    with new_bar(options) as bar:
        if not show:
            yield bar
            return
        finished = threading.Event()
        ticker = threading.Thread(target=_tick, args=(bar, finished, in_log), daemon=True)
        _open_bars.append(finished)
        ticker.start()
        try:
            yield bar
        finally:
            finished.set()
            ticker.join()
            _open_bars.remove(finished)


@contextlib.contextmanager
def status_line(show: bool, description: str) -> Iterator[Report]:
    """Show progress for a job of unknown length: the time so far, and what it last reported.

    The job reports by calling the function that this yields.
    """
    with progress_bar(show, description, bar_format="{desc} [{elapsed}]{postfix}") as bar:

        def report(text: str) -> None:
            bar.set_postfix_str(text, refresh=False)
            bar.update()

        yield report
