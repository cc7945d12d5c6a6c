"""The `jaxsde` command: choose a subcommand, and turn whatever stops it into one sentence."""

import argparse
import gc
import importlib
import os
import re
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

import jax

from jaxsde._cli import interrupt, own
from jaxsde._cli.interrupt import INTERRUPTED
from jaxsde._cli.terminal import tell
from jaxsde._errors import InputError
from jaxsde._numerics.compiled import running_once
from jaxsde._version import VERSION

# Each is a module of this package with add_arguments(parser) and run(arguments) -> int.
_COMMANDS = {
    "fit": "Fit a model to the series in a file.",
    "fit-each": "Fit a model to each group or column of a file by itself.",
    "predict": "Forecast or fill gaps in a series with a saved model.",
    "validate": "Compare a saved model's predictions with a series that it was not fitted to.",
    "backtest": "Forecast from rolling origins in a series, and score the errors and the bands.",
    "simulate": "Draw a series from a saved model.",
    "track": "Filter samples as they arrive, and follow parameters that change.",
    "imu": "Measure the noise of a gyro's and an accelerometer's axes, for Kalibr.",
    "study": "Compare estimators on simulated records.",
}
# The commands that fit many series at once. The others are faster on the CPU.
_FOR_ACCELERATORS = {"fit-each", "study"}
# Exit statuses.
FAILED = 1
MISUSED = 2
PIPE_CLOSED = 141  # as a shell reports an end by SIGPIPE

_STANDARD_OUTPUT = 1
# Far above Python's defaults, so that the garbage collector seldom runs while JAX traces. They are
# empirical choices, which trade memory for time.
_GC_THRESHOLDS = 100_000, 50, 100


class _Parser(argparse.ArgumentParser):
    """A parser that reports a misused flag in one line, without the usage text."""

    def error(self, message: str) -> NoReturn:
        self.exit(MISUSED, f"jaxsde: {message.rstrip('.')}; see '{self.prog} --help'.\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status.

    Only without `argv` does it treat the process as its own: it then tunes the garbage collector,
    chooses JAX's platform, handles signals, and exits at once on an interrupt.
    """
    if argv is None:
        gc.freeze()  # or tracing would have the collector walk all that was imported, many times
        gc.set_threshold(*_GC_THRESHOLDS)
        interrupt.watch()
        if not jax.config.values["jax_platforms"] and not _FOR_ACCELERATORS & set(sys.argv[1:2]):
            # Starting a GPU would take seconds, and most of its memory, for nothing.
            jax.config.update("jax_platforms", "cpu")
    try:
        status = _run(list(sys.argv[1:] if argv is None else argv))
        sys.stdout.flush()
        return status
    except InputError as error:
        return _stop(str(error), FAILED)
    except KeyboardInterrupt:
        if argv is None:
            interrupt.leave()
        return _stop("Interrupted.", INTERRUPTED)
    except BrokenPipeError:
        _discard_output()
        return _stop("The output was closed before all of it was written.", PIPE_CLOSED)
    except OSError as error:
        _discard_output()
        return _stop(f"Cannot finish the output: {error.strerror or error}.", FAILED)
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "out of memory" not in str(error).lower():
            raise
        return _stop("Memory ran out: use fewer samples or a smaller model.", FAILED)


def _run(argv: list[str]) -> int:
    try:
        parser = _parser(argv[0] if argv else None)
        arguments = parser.parse_args(_negatives_attached(argv))
    except SystemExit as stop:  # after --help, --version or a misused flag
        return int(stop.code or 0)
    arguments.words = argv  # for `supervisor.py` to run again, and `idle.py` to search
    jax.config.update("jax_enable_x64", True)
    with running_once(), own.session():
        return _command(arguments.command).run(arguments)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the flags of the `chosen` command alone.

    Only that command's module is imported, so that no command slows the start of another.
    """
    parser = _Parser(
        prog="jaxsde",
        description="Fit continuous-time stochastic systems to noisy samples.",
        epilog="Try: jaxsde fit --example sunspots --model car2",
    )
    if chosen not in _COMMANDS:
        parser.add_argument("--version", action="version", version=VERSION)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, purpose in _COMMANDS.items():
        # An abbreviation that works today would be broken by tomorrow's flag.
        command = commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        if name == chosen:
            _command(name).add_arguments(command)
    return parser


def _negatives_attached(argv: Sequence[str]) -> list[str]:
    """Join each value that starts like a negative number to its flag, with "=".

    Otherwise argparse would take the values in `--missing -1e30` and `--timezone -05:00` for flags.
    """
    words: list[str] = []
    for word in argv:
        if words and re.fullmatch(r"--[\w-]+", words[-1]) and re.match(r"-\.?\d", word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"jaxsde._cli.{name.replace('-', '_')}")


def _stop(message: str, status: int) -> int:
    tell(f"jaxsde: {message}")
    return status


def _discard_output() -> None:
    """Point standard output at the null device.

    Python flushes it on exit, which would otherwise fail again and print a second error.
    """
    if sys.stdout is sys.__stdout__:
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STANDARD_OUTPUT)
