"""A table saved as people do, and read with pandas' defaults: the clean fit, or a message with the cause."""

import io
import re

import pandas as pd
import pytest
from api_helpers import assert_same_fit, refused

import lmmcore as lmm

FORMULA = "Reaction ~ Days + Dose + Arm + (1 | Name)"
TABLE = lmm.datasets.load("sleepstudy").head(60)
TABLE = TABLE.assign(
    Dose=(TABLE.index * 7 % 11) * 250.5,
    Arm=["control", "active", "active"] * 20,
    Name=[name for name in ("Müller", "O'Neil", "Sato", "Diaz", "Berg", "Roy") for _ in range(10)],
)
CLEAN = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = TABLE.to_csv(index=False, sep=";", decimal=",")


def fit(text, **options):
    return lmm.fit(FORMULA, pd.read_csv(io.BytesIO(text.encode()), **options))


def assert_clean(fitted):
    assert_same_fit(fitted, lmm.fit(FORMULA, TABLE))


SAME = {
    "byte-order mark": "\ufeff" + CLEAN,
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "blank lines": CLEAN.replace("\n", "\n\n  \n"),
    "rows of separators": f"{HEADER}\n,,,,,\n{BODY},,,,,\n,,,,,\n",
    "rows of separators and spaces": CLEAN + ",,,, , \n",
    "a separator after each line": CLEAN.replace("\n", ",\n"),
    "quotes": TABLE.to_csv(index=False, quoting=1),
    "row numbers": TABLE.to_csv(),
    "spaces before values": f"{HEADER}\n{BODY.replace(',', ', ')}",
}


@pytest.mark.parametrize("name", SAME)
def test_the_clean_result(name):
    assert_clean(fit(SAME[name]))


# The file, the options that it was read with, what the message says, and the options that it leads to.
MISREAD = {
    "semicolons": (GERMAN, {}, "sep=';', and with decimal=','", {"sep": ";", "decimal": ","}),
    "decimal commas": (GERMAN, {"sep": ";"}, "decimal=','", {"sep": ";", "decimal": ","}),
    "tabs": (CLEAN.replace(",", "\t"), {}, r"sep='\t'", {"sep": "\t"}),
    "thousands": (
        TABLE.assign(Dose=TABLE.Dose.map("{:,}".format)).to_csv(),
        {},
        "thousands=','",
        {"thousands": ","},
    ),
    "title": (f"Sleep study,,,,,\n,,,,,\n{CLEAN}", {}, "header=2", {"header": 2}),
    "short title": (f"Sleep study\n\n{CLEAN}", {}, "header=1", {"header": 1}),
    "separator line": (f"sep=,\n{CLEAN}", {}, "header=1", {"header": 1}),
    "no header": (BODY, {}, "header=None and names=", {"header": None, "names": list(TABLE)}),
    "misread mark": (
        "\ufeff" + CLEAN,
        {"encoding": "latin-1"},
        "encoding='utf-8-sig'",
        {"encoding": "utf-8-sig"},
    ),
    "spreadsheet error": (CLEAN + "#DIV/0!,1,308,1,active,Roy\n", {}, "'#DIV/0!'", {"na_values": "#DIV/0!"}),
}


@pytest.mark.parametrize("name", MISREAD)
def test_the_advice_leads_to_the_clean_result(name):
    text, options, advice, mended = MISREAD[name]
    with refused(advice):
        fit(text, **options)
    assert_clean(fit(text, **mended))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace(",", ", "), "' Days'? That name has spaces around it"),
        (f"{HEADER.upper()}\n{BODY}", "Upper and lower case differ"),
        (CLEAN + CLEAN, "joined with their headers"),
        (f"{HEADER}\nms,d,,mg,,\n{BODY}", "beside 'ms'"),
        (HEADER, "no rows"),
    ],
    ids=["spaces", "capitals", "two files", "units", "header alone"],
)
def test_the_cause_is_named(text, cause):
    with refused(cause):
        fit(text)


@pytest.mark.parametrize(
    ("label", "typed", "cause"),
    [
        ("control", " control ", "surrounding spaces"),
        ("control", "Control", "only in case"),
        ("control", "control.", "punctuation"),
        ("O'Neil", "O’Neil", r"O\u2019Neil"),
        ("Müller", "Mu\u0308ller", "the form of a character"),
        ("Sato", "<b>Sato</b>", "markup"),
    ],
)
def test_one_label_typed_in_another_way(label, typed, cause):
    with pytest.warns(lmm.DataWarning, match=re.escape(cause)):
        fit(CLEAN.replace(label, typed, 1))


def test_a_separator_after_each_row_but_the_header():
    """pandas then shifts the columns, here so that the formula still finds numbers and groups."""
    text = "id,y,x,g,site\n" + "".join(
        f"{r.Subject},{r.Reaction},{r.Days},{r.Dose},{r.Name},\n" for r in TABLE.itertuples()
    )
    with pytest.warns(lmm.DataWarning, match="index_col=False"):
        lmm.Model("y ~ x + (1 | g)", pd.read_csv(io.StringIO(text)))
