"""The `cvxpsd` command."""

import sys
import warnings
from typing import Annotated

import typer

from cvxpsd._version import __version__
from cvxpsd.cli.commands import declared
from cvxpsd.cli.terminal import say, showing_log

EXAMPLES = """\b
Examples:
  cvxpsd demo
  cvxpsd simulate -o iq.nc
  cvxpsd info iq.nc
  cvxpsd estimate iq.nc -o spectra.nc --plot spectra.png
  cvxpsd estimate big.npy --radar pawr --workers 2 -o spectra.zarr
  cvxpsd plot spectra.zarr
"""

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    epilog=EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(declared)


def _version(asked: bool) -> None:
    if asked:
        say(f"cvxpsd {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Doppler spectra and moments from radar I/Q."""


def main(args: list[str] | None = None) -> None:
    """Run the command. Bad input ends in one line and a non-zero exit."""
    with warnings.catch_warnings(record=True) as caught, showing_log():
        try:
            app(args, prog_name="cvxpsd")
        except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
            say(f"error: {str(error) or 'out of memory'}", error=True)
            sys.exit(1)
        except SystemExit as stop:
            for message in dict.fromkeys(str(w.message) for w in caught if not stop.code):
                say(f"warning: {message}", error=True)
            raise
