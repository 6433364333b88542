"""The base of every result, with its printout and exports, and the F test as one."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from ..inference.wald import FTest
from .tables import Block, Document, grid, p_text, p_value
from .tables.terminal import to_text

# To write a new result, subclass `Result` as a frozen dataclass with its own public
# fields, and give it a title and a body of blocks (see `report.tables`):
#
# >>> import pandas as pd
# >>> from lwdid_formula.report.tables import grid
# >>> @dataclass(frozen=True, repr=False, eq=False)
# ... class Shares(Result):
# ...     table: pd.DataFrame
# >>> table = pd.DataFrame({"cohort": [2005, 2006], "share": [0.25, 0.75]})
# >>> body = [grid({"Cohort": table["cohort"], "Share": table["share"]})]
# >>> shares = Shares(table, verdict="Most adopt late.", _title="Shares", _body=body)
# >>> print(shares)  # doctest: +ELLIPSIS, +NORMALIZE_WHITESPACE
# Shares
# ---...
# Cohort    Share
# ---...
# 2005       0.25
# 2006       0.75
# ---...
# Verdict: Most adopt late.
#
# Documents (.tex, .html, .md) hold the printout. Data files hold the public fields:
# .json all of them, .xlsx each frame on a sheet, and .csv and .dta the first frame, or
# else one row of the scalars. Override `_contents` to export something else, and
# `_document` if the body is costly to make. For a `plot` method, see `report.plots`.


@dataclass(frozen=True, repr=False, eq=False)
class Printable:
    """What prints, shows in a notebook and exports, given its `_document`."""

    def _document(self) -> Document:
        raise NotImplementedError

    def _contents(self) -> dict[str, Any]:
        """What the data files hold, by name."""
        names = [field.name for field in fields(self) if not field.name.startswith("_")]
        return {name: getattr(self, name) for name in names}

    def _on_screen(self) -> Document:
        return self._document()

    def __repr__(self) -> str:
        return to_text(self._on_screen())

    def _repr_html_(self) -> str:
        from .tables.markup import to_html

        return to_html(self._on_screen())

    def export(self, path: str | os.PathLike[str]) -> None:
        """Save the result in the format of the file's extension.

        Parameters
        ----------
        path : str or path
            A name ending in .tex, .html or .md saves what is printed. One ending in
            .csv or .dta saves the main table at full precision. One ending in .xlsx or
            .json saves every table, with the notes and the verdict. A failure leaves
            an existing file as it was.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> import lwdid_formula as lw
        >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     lw.diagnostics.placebo(fit).export(pathlib.Path(folder, "placebo.tex"))
        """
        from . import files
        from .tables.latex import to_latex
        from .tables.markup import to_markdown, to_page

        files.save(
            path,
            {
                ".tex": lambda: to_latex(self._document()),
                ".html": lambda: to_page(self._document()),
                ".md": lambda: to_markdown(self._document()),
                ".xlsx": lambda: files.to_excel(self._sheets()),
                ".csv": lambda: files.to_csv(self._main_table()),
                ".dta": lambda: files.to_stata(
                    self._main_table(), self._document().title
                ),
                ".json": lambda: files.to_json_text(self._exported()) + "\n",
            },
        )

    def _exported(self) -> dict[str, Any]:
        """The contents, with those of any result among them, then notes and verdict."""
        document = self._document()
        contents = {
            name: value._exported() if isinstance(value, Printable) else value
            for name, value in self._contents().items()
            if _is_data(value)
        }
        closing = {"notes": list(document.notes), "verdict": document.verdict}
        return {"title": document.title} | contents | closing

    def _main_table(self) -> pd.DataFrame:
        contents = self._contents()
        for value in contents.values():
            if isinstance(value, pd.DataFrame):
                return value
        scalars = {
            name: value
            for name, value in contents.items()
            if pd.api.types.is_scalar(value)
        }
        return pd.DataFrame([scalars])

    def _sheets(self) -> dict[str, pd.DataFrame]:
        tables, about = {}, []
        for name, value in _unnested(self._exported()):
            if isinstance(value, pd.Series):
                tables[name] = value.rename(value.name or "value").reset_index()
            elif isinstance(value, pd.DataFrame):
                tables[name] = value
            elif isinstance(value, (list, tuple)):
                about += [(name, item) for item in value]
            elif pd.api.types.is_scalar(value):
                about.append((name, value))
        return tables | {"about": pd.DataFrame(about, columns=["item", "value"])}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result(Printable):
    """A result that prints, shows as HTML in a notebook, and can be exported.

    Attributes
    ----------
    notes : tuple of str
        What was left out, assumed or doubted on the way.
    verdict : str
        The conclusion, in a sentence or two.
    """

    notes: tuple[str, ...] = ()
    verdict: str = ""
    _title: str = ""
    _body: Sequence[Block] = ()

    def _document(self) -> Document:
        return Document(self._title, self._body, self.notes, self.verdict)


def _is_data(value: Any) -> bool:
    """Not a function, or a mapping of fits."""
    if isinstance(value, Mapping):
        return all(map(_is_data, value.values()))
    containers = (Printable, pd.DataFrame, pd.Series, list, tuple)
    return (
        isinstance(value, containers)
        or pd.api.types.is_scalar(value)
        or hasattr(value, "tolist")
    )


def _unnested(contents: Mapping[str, Any], prefix: str = "") -> list[tuple[str, Any]]:
    items = []
    for name, value in contents.items():
        if isinstance(value, Mapping):
            items += _unnested(value, f"{prefix}{name}.")
        else:
            items.append((f"{prefix}{name}", value))
    return items


# An F test as the user gets it: one that also shows in a notebook and exports.


_SIZE = 0.05


@dataclass(frozen=True, repr=False)
class WaldTest(FTest, Printable):
    """A Wald test in its small-sample F form.

    Attributes
    ----------
    statistic : float
        The F statistic.
    df1, df2 : int, float
        Its numerator and denominator degrees of freedom.
    pvalue : float
    hypothesis : str
        What is tested.
    leads : tuple of int
        The event times of a pre-trend test, and empty for any other test.
    notes : tuple of str
    verdict : str
        Whether the test rejects at the 5% level.

    Examples
    --------
    >>> import lwdid_formula as lw
    >>> fit = lw.fit("l_homicide ~ treat | state + year", lw.datasets.castle())
    >>> fit.pretrends().verdict
    'The hypothesis is not rejected at the 5% level (p = 0.181).'
    """

    @property
    def notes(self) -> tuple[str, ...]:
        """Always empty; every result has this attribute."""
        return ()

    @property
    def verdict(self) -> str:
        """Whether the test rejects at the 5% level."""
        outcome = "rejected" if self.pvalue < _SIZE else "not rejected"
        return f"The hypothesis is {outcome} at the 5% level ({p_text(self.pvalue)})."

    def _document(self) -> Document:
        columns = {
            "Distribution": [self._distribution],
            "Statistic": [f"{self.statistic:.2f}"],
            "p-value": [p_value(self.pvalue)],
        }
        return Document(self.hypothesis, [grid(columns)], self.notes, self.verdict)


def presented(test: FTest) -> WaldTest:
    """Every test that reaches a user passes through here."""
    return WaldTest(**{field.name: getattr(test, field.name) for field in fields(test)})
