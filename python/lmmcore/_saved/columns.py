"""What gives a model's columns their meaning, in a record: the formula, its variables and its groupings."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from .._common.fields import Fields, Record
from .._formula import Bound, Spec
from .._formula.matrices.coding import Predictor
from .._formula.matrices.layout import lay_out
from .._formula.matrices.random_terms import lay_out_random
from .._formula.spec import GroupSpec
from .._formula.tables.values import Contrast
from .._formula.text.syntax import Node, names_in
from .._formula.text.terms import Formula, parse_formula
from .._formula.variables.contrasts import from_matrix
from .._formula.variables.groups import GroupLevels
from ..core import Design
from .groups import UnnamedLevels, levels_record, read_levels, read_related, related_record
from .labels import labels_record, read_labels
from .transforms import holds_labels, normal_text, read_transforms, transforms_record

_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "poly", "diff", "matrix")
# The functions that keep a level for each value of their argument.
_RECODINGS = ("factor", "as.factor", "ordered", "as.ordered", "droplevels", "relevel", "C", "as.character")


def identifying_columns(bound: Bound) -> set[str]:
    """Those that name groups, also in ave(), unless they are also factors whose levels have coefficients."""
    spec, labels = bound.spec, bound.residual_labels
    nodes = spec.formula.nodes
    groups = [*(nodes[key] for key in spec.formula.groupers), *(labels.formula.groups if labels else ())]
    groups += [member for own in spec.formula.memberships.values() for member in own.members]
    for node in (*nodes.values(), *(labels.formula.labelled if labels else ())):
        for call in (part for part in node.walk() if (part.kind, part.value) == ("call", "ave")):
            groups += [arg for tag, arg in zip(call.tags[1:], call.args[1:], strict=True) if not tag]
    named = [_coded_column(nodes[key]) for key, own in spec.predictors.items() if own.levels is not None]
    return set(names_in(groups)).difference(named)


def _coded_column(node: Node) -> str | None:
    """The column in `f`, `factor(f)` or `C(relevel(f, "b"), sum)`."""
    if node.kind == "call" and node.value in _RECODINGS and node.args:
        return _coded_column(node.args[0])
    return node.value if node.kind == "name" else None


def spec_record(bound: Bound, private: Collection[str], *, with_levels: bool) -> Record:
    """It holds no label of the `private` columns."""
    spec, formula, labels = bound.spec, bound.spec.formula, bound.residual_labels
    nodes = [*formula.nodes.values(), *(labels.formula.labelled if labels else ())]
    hidden = {
        part.text
        for node in nodes
        for part in node.walk()
        if holds_labels(spec.learned.get(part.text, {})) and not set(private).isdisjoint(names_in([part]))
    }
    return {
        "formula": formula.text,
        "weights": _option_record(spec.weights_column, spec.weights_are_array),
        "offset": _option_record(spec.offset_column, spec.offset_is_array),
        "transforms": transforms_record(spec.learned, hidden),
        "variables": [_variable_record(key, spec.predictors[key]) for key in formula.predictors],
        "fixed_columns": list(spec.fixed.names),
        "random_columns": [list(layout.names) for layout in spec.random],
        "groups": [levels_record(group.levels) for group in spec.groups.values()] if with_levels else None,
        "related": [related_record(own) for own in spec.known.values()] if with_levels else None,
    }


def _option_record(column: str | None, is_array: bool) -> Record | None:
    return {"column": column} if is_array or column is not None else None


def _variable_record(key: str, predictor: Predictor) -> Record:
    levels, contrast, factor = predictor.levels, predictor.contrast, None
    if levels is not None:
        is_matrix = contrast.kind == "matrix"
        factor = {
            "levels": labels_record(levels),
            "is_logical": predictor.is_logical,
            "contrasts": contrast.kind,
            "reference": None if contrast.base is None else levels.tolist().index(contrast.base),
            "matrix": np.array(contrast.rows, np.float64) if is_matrix else None,
            "matrix_columns": list(contrast.fields) if is_matrix else None,
        }
    return {
        "expression": key,
        "basis": None if predictor.fields is None else list(predictor.fields),
        "factor": factor,
    }


def read_spec(record: Fields, design: Design, *, with_levels: bool) -> Spec:
    """The columns are laid out anew, and must come out as they were named."""
    formula = parse_formula(record.text("formula"))
    forms = [
        [(term.name, term.structure, term.hom) for term in own] for own in (formula.random, design.terms)
    ]
    record.require(forms[0] == forms[1], "formula", "one with the terms of the estimates")
    fixed_names, random_names = (
        record.texts("fixed_columns"),
        [own.texts("") for own in record.items("random_columns")],
    )
    widths = [term.num_effects for term in design.terms]
    record.require(len(fixed_names) == design.X.num_columns, "fixed_columns", "as many as the estimates")
    record.require(list(map(len, random_names)) == widths, "random_columns", "as many as the estimates")

    listed = zip(formula.predictors, record.parts("variables", len(formula.predictors)), strict=True)
    most_levels = 1 + max([len(fixed_names), *widths])
    predictors = {key: _read_variable(own, formula.nodes[key], most_levels) for key, own in listed}
    fixed, random = lay_out(formula, formula.fixed, predictors), lay_out_random(formula, predictors)
    record.require(list(fixed.names) == fixed_names, "fixed_columns", "those of the formula")
    record.require(
        [list(own.names) for own in random] == random_names, "random_columns", "those of the formula"
    )

    learned = read_transforms(record.parts("transforms"))
    groups = _read_groups(record, formula, design, with_levels)
    options = *_read_option(record, "offset"), *_read_option(record, "weights")
    sizes = {term.name: term.known.size for term in design.terms if term.known is not None}
    listed_labels = record.parts("related", len(sizes)) if with_levels else []
    known = {name: read_related(own, sizes[name]) for name, own in zip(sizes, listed_labels, strict=False)}
    return Spec(formula, learned, predictors, fixed, random, groups, *options, known)


def _read_option(record: Fields, name: str) -> tuple[str | None, bool]:
    own = record.optional_part(name)
    return (None, False) if own is None else (own.optional_text("column"), not own.has("column"))


def _read_variable(record: Fields, node: Node, most_levels: int) -> Predictor:
    record.require(normal_text(record.text("expression")) == node.text, "expression", "the formula's next")
    if (factor := record.optional_part("factor")) is None:
        basis = tuple(record.texts("basis")) if record.has("basis") else None
        record.require(basis != (), "basis", "null, or some names")
        return Predictor(node.name, basis)
    levels, kind = read_labels(factor.part("levels")), factor.text("contrasts", _CONTRASTS)
    contrast = Contrast(kind)
    if factor.has("reference"):
        position = factor.count("reference", 0, len(levels) - 1)
        contrast = Contrast(kind, levels[position : position + 1].tolist()[0])
    if kind == "matrix":
        fields = tuple(factor.texts("matrix_columns"))
        contrast = from_matrix(factor.floats("matrix", len(levels), len(fields)), fields)
    factor.require(
        len(levels) > 1 and (len(levels) <= most_levels or kind == "matrix"), "levels", "those of the columns"
    )
    return Predictor(node.name, levels=levels, contrast=contrast, is_logical=factor.flag("is_logical"))


def _read_groups(record: Fields, formula: Formula, design: Design, with_levels: bool) -> dict[str, GroupSpec]:
    groups = {}
    listed = record.items("groups", len(formula.groupings)) if with_levels else None
    for at, (name, (variables, names, terms)) in enumerate(formula.groupings.items()):
        like, grouping = GroupLevels(name, variables, names, ()), design.terms[terms[0]].entries.grouping
        is_shared = all(design.terms[t].entries.grouping is grouping for t in terms)
        record.require(is_shared, "formula", "grouped as the estimates are")
        count = grouping.num_levels
        groups[name] = GroupSpec(
            read_levels(listed[at], "", like, count) if listed else UnnamedLevels(like, count), terms
        )
    return groups
