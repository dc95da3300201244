"""The ``bayes-ic`` command.

Exit status: 0 done, 2 bad input or a failed write, 3 a doubtful fit, 130 interrupted.
"""

import atexit
import gc
import sys
import warnings
from contextlib import suppress

import typer

from bayes_ic.cli.demo import demo
from bayes_ic.cli.fit import fit
from bayes_ic.cli.flags import StrictCommand
from bayes_ic.cli.intervals import intervals
from bayes_ic.cli.output import BAD_INPUT, INTERRUPTED, say, tell
from bayes_ic.cli.predict import predict
from bayes_ic.progress.interrupts import interruptible

app = typer.Typer(
    help="Survival analysis of interval-censored data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command(cls=StrictCommand)(demo)
app.command(cls=StrictCommand)(intervals)
app.command(cls=StrictCommand)(fit)
app.command(cls=StrictCommand, context_settings={"allow_extra_args": True})(predict)


def main(arguments: list[str] | None = None) -> None:
    gc.set_threshold(100_000)  # compiling and drawing make many objects, and little garbage
    atexit.register(gc.freeze)  # or Python spends most of a second on garbage as it ends
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: tell(f"Warning: {message}")
        status = _run(arguments)
    if status == INTERRUPTED:
        tell("Interrupted.")
    # Whatever a failed stream still holds must not be tried again at exit.
    with suppress(OSError):
        say("", end="")
    tell("", end="")
    sys.exit(status)


def _run(arguments: list[str] | None) -> int | str | None:
    try:
        with interruptible():
            app(arguments, prog_name="bayes-ic")
    except SystemExit as ended:
        return ended.code
    except KeyboardInterrupt:
        return INTERRUPTED
    except (ValueError, OSError) as error:
        tell(f"Error: {error}")
        return BAD_INPUT
    return 0
