"""Run the `linfbp` command. Its flags are public, and these modules are not."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from .._util.atomic import guarding_new_paths
from .._util.extras import require
from .signals import unwinding_on_signals


def _say(kind: str, message: object) -> None:
    # A plain print would run on from the end of a progress bar.
    tqdm.write(f"{kind}: {' '.join(str(message).split())}", file=sys.stderr)


def _notice(message: object, *_: Any, **__: Any) -> None:
    _say("notice", message)


def _run(arguments: Sequence[str] | None) -> None:
    typer = require("typer", "cli")
    from . import check, demo, evaluate, reconstruct, simulate, train

    app = typer.Typer(
        help="CT reconstruction with learned interpolation.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for command in (
        demo.demo,
        reconstruct.reconstruct,
        simulate.simulate,
        train.train,
        evaluate.evaluate,
        check.check,
    ):
        app.command()(command)
    app(arguments, prog_name="linfbp")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command, and turn any error that a user can mend into one line."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # a file's name must not fail a finished run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with unwinding_on_signals(), guarding_new_paths(), warnings.catch_warnings():
            warnings.showwarning = _notice
            _run(arguments)
    except (ValueError, TypeError, OSError, ImportError, ArithmeticError, MemoryError) as error:
        _say("error", str(error) or "out of memory")  # only a MemoryError has no message
        sys.exit(1)
    except RuntimeError as error:
        if "allocate" not in str(error):  # how torch reports a lack of memory, with the size
            raise
        _say("error", f"out of memory: {error}")
        sys.exit(1)
