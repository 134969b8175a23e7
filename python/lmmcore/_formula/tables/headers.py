"""Why a table lacks a column, and other signs that its file was not read as it was meant."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..._errors import DataWarning, warn
from ..._wording import listing, nearest, show
from ..text.syntax import quote

_SEPARATORS = ";\t,|"
_TOP_ROWS, _LEFT_COLUMNS = 20, 200


def why_absent(name: str, data: pd.DataFrame | Mapping[str, object]) -> str:
    """What to try when a DataFrame or a dict of columns has no column `name`."""
    names = [str(column) for column in data]
    if isinstance(data, pd.DataFrame) and name in data.index.names:
        return "It is in the index: call .reset_index() first."
    for other in names:
        if _skeleton(other) == _skeleton(name):
            return f"Did you mean {other!r}? {_difference(other, name)}"
    for other in names:
        if separator := _separator(other, name):
            return f"The header was read as one name, {show(other)}: read it with {_options(separator)}."
    if isinstance(data, pd.DataFrame) and (advice := _header_among_rows(name, data)):
        return advice
    match = nearest(name, names)
    guess = "" if match is None else f"Did you mean {match!r}? {_spelling(match)}"
    if sum(other.startswith("Unnamed: ") for other in names) > max(1, len(names) // 2):
        guess = "Most columns have no name, as when a title stands above the file's header. "
    elif match is None and any(re.fullmatch(r"-?\d+\.\d\d+", other) for other in names):
        guess = "The header looks like data. If the file has none, read it with header=None and names=. "
    return f"{guess}Its columns are: {listing(names, 12) or 'none'}."


def warn_if_shifted(data: object) -> None:
    """pandas makes an index of the first column if only the rows below the header end in a separator.

    Every name then stands over the next column's values, and the last column is empty.
    """
    if not isinstance(data, pd.DataFrame) or type(index := data.index) is not pd.Index:
        return
    if index.name is not None or data.empty or not isinstance(last := data.iat[0, -1], float):
        return
    if not np.isnan(last) or not data.iloc[:, -1].isna().all():
        return
    # Row numbers that were filtered, sorted or stacked are whole, and are distinct or include 0.
    if index.dtype.kind == "f" or (index.has_duplicates and 0 not in index):
        warn(
            f"The last column, {show(data.columns[-1])}, is empty, and the index looks like data: "
            f"{listing(index[:3].tolist())}. pandas shifts all columns by one if the rows of a file end in a "
            "separator and its header does not. If so, read it with index_col=False; if not, drop that "
            "column.",
            DataWarning,
        )


def _header_among_rows(name: str, data: pd.DataFrame) -> str | None:
    """Fields beyond those of a short first line are in the index."""
    top, skeleton = data.iloc[:_TOP_ROWS, :_LEFT_COLUMNS], _skeleton(name)
    for line, (label, *cells) in enumerate(top.itertuples(name=None), start=1):
        for cell in [*(label if isinstance(label, tuple) else [label]), *cells]:
            if not isinstance(cell, str):
                continue
            if (separator := _separator(cell, name)) or _skeleton(cell) == skeleton:
                options = f"header={line}" + (f", {_options(separator)}" if separator else "")
                return (
                    f"That name is in one of the first rows, as when a title stands above the file's header "
                    f"(here {show(data.columns[0])}). If so, read it with {options}."
                )
    return None


def _separator(line: str, name: str) -> str | None:
    """The character that would split `name` off a line."""
    for separator in _SEPARATORS:
        if separator in line and _skeleton(name) in map(_skeleton, line.split(separator)):
            return separator
    return None


def _options(separator: str) -> str:
    commas = "" if separator == "," else ", and with decimal=',' if its numbers have decimal commas"
    return f"sep={separator!r}{commas}"


def _skeleton(name: str) -> str:
    """A name without what the eye misses: case, spacing, quotes and a byte-order mark, even a misread one."""
    return re.sub(r"ï»¿|[\s\ufeff\u200b\"]", "", unicodedata.normalize("NFC", name)).casefold()


def _spelling(name: str) -> str:
    return "" if quote(name) == name else f"In a formula it is written {quote(name)}. "


def _difference(found: str, asked: str) -> str:
    if "\ufeff" in found or "ï»¿" in found:
        return "That name holds a byte-order mark: read the file with encoding='utf-8-sig'."
    if found != found.strip():
        return "That name has spaces around it: strip them, as with data.rename(columns=str.strip)."
    if found.casefold() == asked.casefold():
        return "Upper and lower case differ."
    return _spelling(found).strip() or "The names differ in characters that look alike."
