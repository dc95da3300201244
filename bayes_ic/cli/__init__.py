"""The ``bayes-ic`` command. Exit status: 0 done, 2 bad input, 3 a doubtful fit, 130 interrupted."""

import atexit
import gc
import sys
import warnings

import typer

from bayes_ic.cli.demo import demo
from bayes_ic.cli.fit import fit
from bayes_ic.cli.output import BAD_INPUT, INTERRUPTED
from bayes_ic.cli.predict import predict

app = typer.Typer(
    help="Survival analysis of interval-censored data.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(demo)
app.command()(fit)
app.command(context_settings={"allow_extra_args": True})(predict)


def main(arguments: list[str] | None = None) -> None:
    atexit.register(gc.freeze)  # or Python spends most of a second on garbage as it ends
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *rest, **more: print(
            f"Warning: {message}", file=sys.stderr
        )
        try:
            app(arguments, prog_name="bayes-ic")
        except (ValueError, OSError) as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(BAD_INPUT)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED)
