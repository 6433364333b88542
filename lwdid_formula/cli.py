"""The lwdid-formula command."""

from __future__ import annotations

import argparse
import io
import json
import os
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

import lwdid_formula as lw

from .io.files.read import DataFile
from .io.files.reader import Keywords

if TYPE_CHECKING:
    from .model.results import Fit

EXAMPLE = "l_homicide ~ treat | state + year, rolling=detrend, gvar=cohort"
_PLOT_FORMATS = ".png .pdf .svg .eps .jpg .jpeg .tif .tiff"
_DESCRIPTION = """\
Lee and Wooldridge's rolling difference-in-differences, from a formula and a file.

  outcome ~ treatment [+ covariate ...] | unit + time [, option=value ...]
"""
_EPILOG = """\
examples:
  lwdid-formula --example
  lwdid-formula "log(sales) ~ treat | state + year" panel.csv
  lwdid-formula "y ~ treat | id + year, rolling=detrend" panel.dta --plot f.png
  lwdid-formula "y ~ 1 | id + year, gvar=cohort" book.xlsx --sheet Data --json
  lwdid-formula "y ~ treat | state + year, repeated=mean" survey.parquet

Results go to standard output, notes and errors to standard error. The exit
status is 2 after an error. A formula is code: run only those that you trust.
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise lw.LwdidError(
            f"{message[0].upper()}{message[1:]}; see {self.prog} --help."
        )


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        # A console that lacks a label's letters must not stop us.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Each of our warnings is also a note.
            _run(_arguments(argv))
    except lw.LwdidError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except SystemExit as stop:  # --help and --version
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    # `| head` has seen enough; Python would complain again when it flushes at exit.
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 0


def _parser() -> _Parser:
    parser = _Parser(
        prog="lwdid-formula",
        usage="%(prog)s FORMULA FILE [options]\n       %(prog)s --example [options]",
        description=_DESCRIPTION,
        epilog=_EPILOG,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "formula",
        nargs="?",
        metavar="FORMULA",
        help="the model and its options, in quotes",
    )
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help="CSV, TSV, Excel, Stata, SPSS, SAS, R, Parquet or Feather",
    )
    add(
        "--example",
        action="store_true",
        help="estimate the effect of castle-doctrine laws on homicides",
    )
    add("--version", action="version", version=f"%(prog)s {lw.__version__}")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON instead of the summary")
    add("--plot", metavar="FILE", help="save the plot, as .png, .pdf or .svg")
    add(
        "--export",
        metavar="FILE",
        help="save the results, in the format of the extension",
    )
    add = parser.add_argument_group(
        "reading, where the file leaves it open"
    ).add_argument
    add("--sheet", metavar="NAME", help="the Excel sheet, or R data frame")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1251")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--missing",
        metavar="MARKER",
        action="append",
        default=[],
        help="a further marker of a missing value, as in --missing=-99; may be "
        "repeated",
    )
    return parser


def _arguments(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = _parser()
    args, unknown = parser.parse_known_intermixed_args(argv)
    if unknown:
        parser.error(
            f"did not expect {unknown[0]}: the formula goes in quotes, with its "
            "options inside them"
        )
    about_data = (args.formula, args.sheet, args.encoding, args.decimal, args.missing)
    if args.example and any(about_data):
        parser.error("--example brings its own formula and data")
    if not args.example and args.file is None:
        parser.error("give a formula and a file, or --example")
    if args.file and "~" not in args.formula and re.search(r"~.*\|", args.file):
        parser.error("the formula comes first, and then the file")
    for target in filter(None, (args.plot, args.export)):
        _check_target(target, args.file)
    _check_formats(args.plot, args.export)
    return args


def _check_formats(plot: str | None, export: str | None) -> None:
    if plot is not None and Path(plot).suffix.lower() not in _PLOT_FORMATS.split():
        raise lw.LwdidError(
            f"The plot cannot be saved as {plot}: end the name in .png, .pdf or .svg."
        )
    if export is not None:
        from .report.export import FORMATS
        from .report.files import format_of

        format_of(export, FORMATS)


def _check_target(target: str, source: str | None) -> None:
    """Before the fit, which may be long."""
    if not os.path.isdir(os.path.dirname(target) or "."):
        raise lw.LwdidError(
            f"There is no folder {os.path.dirname(target)} to write {target} in."
        )
    if os.path.isdir(target):
        raise lw.LwdidError(f"{target} is a folder: name a file for the output.")
    if (
        source
        and os.path.exists(source)
        and os.path.exists(target)
        and os.path.samefile(target, source)
    ):
        raise lw.LwdidError(
            f"{target} is the data file: choose another name for the output."
        )


def _run(args: argparse.Namespace) -> None:
    if args.example:
        fit = lw.fit(EXAMPLE, lw.datasets.castle())
    else:
        spec = lw.parse(args.formula)
        keywords = Keywords(
            args.sheet, args.encoding, args.decimal, args.missing, as_flags=True
        )
        fit = lw.fit(spec, DataFile(args.file, keywords))
    if args.json:
        results = _json(fit)
        notes = json.loads(results)["notes"]
    else:
        summary = fit.summary()
        results, notes = summary.text(notes=False), summary.notes
        results = re.sub(r"fit\.effects\('\w+'\) has", "--json has", results)
    try:
        if args.plot is not None:
            _save_plot(fit, args.plot)
        if args.export is not None:
            fit.export(args.export)
    except OSError as error:
        raise lw.LwdidError(
            f"{error.filename or 'The output'} cannot be written: {error.strerror}."
        ) from None
    print(results, flush=True)
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)


def _json(fit: Fit) -> str:
    from .model.results import state_of
    from .report.export import to_json

    return to_json(state_of(fit))


def _save_plot(fit: Fit, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    fit.plot()
    figure = pyplot.gcf()
    try:
        figure.savefig(path, dpi=200, bbox_inches="tight")
    finally:
        pyplot.close(figure)
