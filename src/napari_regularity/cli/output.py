"""How every command reports progress and errors, on standard error."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich.console import Console
from rich.markup import escape
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

SOME_FAILED, REFUSED, INTERRUPTED = 1, 2, 130


@contextmanager
def reporting(if_interrupted: str = "") -> Iterator[Console]:
    """A console. What the user can mend ends the command with a message, not a traceback."""
    console = Console(stderr=True, highlight=False, soft_wrap=True, emoji=False)
    # It would repeat, without the file's name, what the readers say with it.
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)
    try:
        yield console
    except (ValueError, OSError, ImportError) as error:
        console.print(f"[bold red]Error:[/] {shown(error)}")
        raise typer.Exit(REFUSED) from None
    except KeyboardInterrupt:
        console.print(f"Interrupted. {if_interrupted}".strip())
        raise typer.Exit(INTERRUPTED) from None


@contextmanager
def progress_bar(console: Console) -> Iterator[Callable[[str], None]]:
    """Follows the enclosed work, in a terminal. The function sets the text beside the bar."""
    from napari_regularity.progress import watching

    bar = Progress(
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.description}"),
        console=console,
        transient=True,
        disable=not console.is_terminal,
    )
    task = bar.add_task("", total=1.0)
    with bar, watching(lambda done: bar.update(task, completed=done)):
        yield lambda text: bar.update(task, description=shown(text))


def shown(value: object) -> str:
    from napari_regularity.files.writers.table import printable

    return escape(printable(str(value)))
