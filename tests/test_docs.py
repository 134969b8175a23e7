"""The manual is true: its examples run and print what it shows, and its links and names exist."""

import ast
import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
import sys
from decimal import Decimal
from functools import reduce
from pathlib import Path
from types import SimpleNamespace

import pytest

import lmmcore as lmm

ROOT = Path(__file__).parents[1]
PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text("utf-8")
    for path in [ROOT / "README.md", ROOT / "bench/README.md", *sorted(ROOT.glob("docs/*.md"))]
}
make_api = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/make_api.py")))

FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
# A python fence, with the text fence of its output if one follows; or a table whose last column is calls.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```\n(?:\n```text\n(?P<output>(?s:.*?))^```$)?"
    r"|^\|.*\| With lmmcore \|\n\|[-|]+\n(?P<rows>(?:\|.*\n)+)",
    re.MULTILINE,
)
LINK = re.compile(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)")
NUMBER = re.compile(r"(-?\d+\.\d+(?:e[-+]\d+)?)")


def examples(text):
    """The code of each example, after enough empty lines to keep its line numbers, and its output or None."""
    for found in EXAMPLE.finditer(text):
        before = "\n" * text.count("\n", 0, found.start((found["rows"] and "rows") or "code"))
        if found["rows"]:
            cells = [row.split(" | ")[-1].replace(r"\|", "|") for row in found["rows"].splitlines()]
            yield before + "\n".join(cell.split("`")[1] if cell[0] == "`" else "" for cell in cells), None
        else:
            yield before + found["code"], found["output"]


def values_in_comments(code):
    """What comments such as `print(x)  # 162` promise."""
    for comment in re.findall(r"^ *print\(.*\)  # (.*)$", code, re.MULTILINE):
        try:
            ast.literal_eval(comment)
        except (SyntaxError, ValueError):
            continue
        yield comment


def reads_the_same(shown, printed):
    """Equal but for spacing, and for a last decimal that another processor may round the other way."""
    ours, theirs = (" ".join(NUMBER.split(text)).split() for text in (shown, printed))
    return len(ours) == len(theirs) and all(map(same_word, ours, theirs))


def same_word(shown, printed):
    if not (NUMBER.fullmatch(shown) and NUMBER.fullmatch(printed)):
        return shown == printed
    ours, theirs = Decimal(shown), Decimal(printed)
    return abs(ours - theirs) <= Decimal(1).scaleb(min(ours.as_tuple().exponent, theirs.as_tuple().exponent))


def without_fences(text):
    return FENCE.sub("", text)


def anchors(text):
    return [make_api.anchor(title) for title in re.findall(r"^#+ (.*)", without_fences(text), re.MULTILINE)]


@pytest.fixture
def no_windows(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if EXAMPLE.search(text)])
def test_the_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys, no_windows):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "110")  # pandas fits its tables to the terminal
    namespace = {"__name__": "__main__"}
    for code, shown in examples(PAGES[page]):
        for package in re.findall(r"^(?:import|from) (maketables|sklearn)\b", code, re.MULTILINE):
            pytest.importorskip(package)
        exec(compile(code, str(ROOT / page), "exec"), namespace)
        printed = capsys.readouterr().out
        assert shown is None or reads_the_same(shown, printed), f"{code.strip()}\nprints\n{printed}"
        for value in values_in_comments(code):
            assert any(reads_the_same(value, line) for line in printed.splitlines()), printed


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [("a  1.25 18", True), ("a 1.26 18", True), ("a 1.27 18", False), ("a -1.25 18", False)]
    + [(text, False) for text in ("a 1.25 19", "b 1.25 18", "a 1.25", "a 1.25e-03 18", "a NaN 18")],
)
def test_the_comparison_of_output(printed, is_same):
    assert reads_the_same("a 1.25 18", printed) == is_same


@pytest.mark.parametrize("page", PAGES)
def test_no_fence_escapes_the_tests(page):
    fences, found = FENCE.findall(PAGES[page]), list(EXAMPLE.finditer(PAGES[page]))
    languages = [language for language, _ in fences]
    assert languages.count("python") == sum(example["code"] is not None for example in found)
    assert languages.count("text") == sum(example["output"] is not None for example in found)
    # The reference's examples are the docstrings', which run below.
    assert set(languages) <= {
        "python",
        "text",
        "diagram",
        "sh",
        "cpp",
        "r",
        *["pycon"] * (page == "docs/api.md"),
    }
    assert not [
        code for language, code in fences if language in ("diagram", "sh", "cpp", "r") and "lmm." in code
    ]


def test_the_examples_in_docstrings(no_windows):
    names = ["lmmcore", *(module.name for module in pkgutil.walk_packages(lmm.__path__, "lmmcore."))]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    sources = "\n".join(path.read_text("utf-8") for path in Path(lmm.__file__).parent.rglob("*.py"))
    assert sum(result.attempted for result in results) == len(re.findall(r"^ *>>> ", sources, re.MULTILINE))
    assert not sum(result.failed for result in results)


@pytest.mark.parametrize("page", PAGES)
def test_the_links_resolve(page):
    for target, fragment in LINK.findall(without_fences(PAGES[page])):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        assert not fragment or anchors(path.read_text("utf-8")).count(fragment) == 1, f"{target}#{fragment}"


@pytest.mark.parametrize("page", PAGES)
def test_the_names_in_the_text_exist(page):
    owners = {"lmm": lmm, "fit": lmm.Fit, "Fit": lmm.Fit, "Model": lmm.Model, "Design": lmm.core.Design}
    for owner, path in re.findall(rf"`({'|'.join(owners)})((?:\.\w+)+)", without_fences(PAGES[page])):
        names = path.split(".")[1:]
        assert reduce(getattr, names if owner == "lmm" else names[:1], owners[owner]) is not None


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\((docs/.*?)\)", PAGES["README.md"], re.MULTILINE)
    assert sorted(listed) == sorted(page for page in PAGES if page.startswith("docs/"))


def test_the_reference_is_current():
    assert PAGES["docs/api.md"] == make_api.render(), "Run python docs/make_api.py"


@pytest.mark.parametrize("module", make_api.public_modules(), ids=lambda module: module.__name__)
def test_everything_public_has_a_docstring(module):
    docs = {module.__name__: module.__doc__}
    for name, value in make_api.public_objects(module).items():
        # A data class or a named tuple without a docstring is given its signature for one.
        docs[name] = None if (value.__doc__ or "").startswith(f"{name}(") else value.__doc__
        if inspect.isclass(value):
            docs |= {f"{name}.{key}": item.__doc__ for key, item in make_api.public_members(value).items()}
            docs |= {
                f"{name}.{key}": re.search(rf"\b{key}\b", docs[name] or "") for key in make_api.fields(value)
            }
    assert not [name for name, doc in docs.items() if not doc]
