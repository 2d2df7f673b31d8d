"""Progress and messages, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


def say(message: str) -> None:
    """Print plain text. Control characters from a user's file cannot reach the terminal."""
    print(printable(message), file=sys.stderr)


def printable(text: str) -> str:
    """The text, with control characters other than the newline spelled out."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


@contextmanager
def progress(
    label: str, total: int | None = None, done: int = 0, show: bool | None = None
) -> Iterator[Callable[..., None]]:
    """A progress bar, by default only on a terminal. Yields `update(advance=, description=)`."""
    if not (sys.stderr.isatty() if show is None else show):
        yield lambda **_: None
        return
    from rich import progress as bars
    from rich.console import Console
    from rich.text import Text

    class Rate(bars.ProgressColumn):
        def render(self, task: Any) -> Text:
            return Text(f"{task.speed:,.0f}/s" if task.speed else "")

    counted = bars.MofNCompleteColumn(), Rate(), bars.TimeRemainingColumn()
    columns = (bars.TimeElapsedColumn(),) if total is None else counted
    text = bars.TextColumn("{task.description}", markup=False)
    console = Console(stderr=True)
    with bars.Progress(text, bars.BarColumn(), *columns, console=console, transient=True) as bar:
        task = bar.add_task(label, total=total, completed=done)
        yield lambda **changes: bar.update(task, **changes)


@contextmanager
def fraction_bar(label: str) -> Iterator[Callable[[str, float], None]]:
    """A bar from 0 to 1, only on a terminal. Yields `update(description, part)`."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich import progress as bars
    from rich.console import Console

    text = bars.TextColumn("{task.description}", markup=False)
    columns = text, bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeElapsedColumn()
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=1.0)
        yield lambda description, part: bar.update(task, description=description, completed=part)
