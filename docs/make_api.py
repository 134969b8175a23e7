"""Write docs/api.md from the signatures and docstrings of the installed lmmcore."""

from __future__ import annotations

import dataclasses
import importlib
import inspect
import pkgutil
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Protocol

import lmmcore

PAGE = Path(__file__).with_name("api.md")
OPENING = """\
<!-- Written by docs/make_api.py. Edit the docstrings, and run it again. -->

# API reference

These are all the public names. A class without a signature is a result: a function returns it, and you do not
construct it. `pd` is pandas, `np` is NumPy, and `Floats` and `Mask` are its arrays of float64 and of bool."""
# Something returns these, but users construct them too.
CONSTRUCTED = {"Columns", "Design", "Grouping", "KnownCovariance", "Residual", "Term"}
COLUMNS = {"Args": "Argument", "Attributes": "Attribute", "Raises": "Raises"}


def public_modules() -> list[ModuleType]:
    """The package, and its modules whose names have no leading underscore."""
    names = sorted(found.name for found in pkgutil.iter_modules(lmmcore.__path__))
    return [lmmcore, *(importlib.import_module(f"lmmcore.{name}") for name in names if name[0] != "_")]


def public_objects(module: ModuleType) -> dict[str, Any]:
    """The functions, then the classes, then the exceptions of `__all__`."""
    found = {name: value for name in module.__all__ if callable(value := getattr(module, name))}
    return dict(sorted(found.items(), key=lambda item: (inspect.isclass(item[1]), is_exception(item[1]))))


def is_exception(value: Any) -> bool:
    return inspect.isclass(value) and issubclass(value, Exception)


def public_members(cls: type) -> dict[str, Any]:
    """A class's methods and properties, in the order of the source. Its fields are in its own docstring."""
    bases = [base for base in reversed(cls.__mro__) if base.__module__.startswith("lmmcore")]
    names = [name for base in bases for name in vars(base) if name[0] != "_" and name not in fields(cls)]
    return {name: getattr(cls, name) for name in names}


def fields(cls: type) -> list[str]:
    """The public fields of a data class or a named tuple."""
    names = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    return [name for name in getattr(cls, "_fields", names) if name[0] != "_"]


def return_type(member: Any) -> str:
    """The return annotation of a function, a property or a cached property, as it is in the source."""
    function = getattr(member, "fget", None) or getattr(member, "func", member)
    return str(getattr(function, "__annotations__", {}).get("return", "")).replace("_pd.", "pd.")


def result_classes() -> set[str]:
    """The words in the return types of everything public, but for a class's own constructors."""
    words = set()
    for module in public_modules():
        for name, value in public_objects(module).items():
            for member in public_members(value).values() if inspect.isclass(value) else [value]:
                words |= set(re.findall(r"\w+", return_type(member))) - {name}
    return words - CONSTRUCTED


def signature(name: str, value: Any) -> str:
    """Without `self`, private arguments, and the `**unknown` that only refuses what it is given."""
    shown = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(value).parameters.values()
        if parameter.name not in ("self", "unknown") and parameter.name[0] != "_"
    ]
    returns = "" if inspect.isclass(value) or not return_type(value) else f" -> {return_type(value)}"
    return f"`{name}{inspect.Signature(shown)}{returns}`".replace("'", '"')


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [[" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in [header, *rows]]
    first, *others = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|" + "---|" * len(header), *others])


def prose(value: Any) -> Iterator[str]:
    """The paragraphs of a docstring, in Markdown."""
    for paragraph in filter(None, inspect.cleandoc(value.__doc__ or "").split("\n\n")):
        title, _, body = paragraph.partition(":\n")
        if paragraph.startswith(">>>"):
            yield f"```pycon\n{paragraph}\n```"
        elif title in COLUMNS:
            _, *parts = re.split(r"^(\S[^:\n]*): ", textwrap.dedent(body), flags=re.MULTILINE)
            rows = [[f"`{name}`", text] for name, text in zip(parts[::2], parts[1::2], strict=True)]
            yield table([COLUMNS[title], "Meaning"], rows)
        elif title == "Returns":
            yield f"**Returns:** {textwrap.dedent(body)}"
        else:
            yield paragraph


def describe_class(name: str, cls: type, is_result: bool) -> Iterator[str]:
    if is_exception(cls):
        yield f"A kind of `{cls.__bases__[0].__name__}`."
    elif not is_result and Protocol not in cls.__bases__:
        yield signature(name, cls)
    yield from prose(cls)
    members = public_members(cls)
    # A class that follows its base on the page does not repeat it.
    if (base := cls.__bases__[0]) is lmmcore.core.Design:
        members = {key: member for key, member in members.items() if member is not getattr(base, key, None)}
    properties = [
        [f"`{key}`", f"`{return_type(member)}`", " ".join(prose(member))]
        for key, member in members.items()
        if not callable(member)
    ]
    if properties:
        yield table(["Attribute", "Type", "Meaning"], properties)
    for key, member in members.items():
        if callable(member):
            yield from (f"#### {name}.{key}()", signature(key, member), *prose(member))


def render() -> str:
    """The whole page."""
    results, index, sections = result_classes(), [], []
    anchors: dict[Any, str] = {}  # A name that two modules export is described once.
    for module in public_modules():
        sections += [f"## {module.__name__}", *prose(module)]
        prefix = "" if module is lmmcore else f"{module.__name__.removeprefix('lmmcore.')}."
        links = []
        for name, value in public_objects(module).items():
            if value not in anchors:
                is_class = inspect.isclass(value)
                heading = f"class {prefix}{name}" if is_class else f"{prefix}{name}()"
                anchors[value] = anchor(heading)
                sections.append(f"### {heading}")
                if is_class:
                    sections += describe_class(name, value, name in results)
                else:
                    sections += [signature(name, value), *prose(value)]
            links.append(f"[`{name}`](#{anchors[value]})")
        values = {name: getattr(module, name) for name in module.__all__}
        links += [f"`{name}`" for name, value in values.items() if isinstance(value, str)]
        index.append([f"[`{module.__name__}`](#{anchor(module.__name__)})", ", ".join(links)])
    return "\n\n".join([OPENING, table(["Module", "Names"], index), *sections]) + "\n"


def anchor(heading: str) -> str:
    """The fragment that GitHub gives a heading."""
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


if __name__ == "__main__":
    PAGE.write_text(render(), "utf-8", newline="\n")
