"""The random part of a solution as labelled tables, one for each grouping."""

from __future__ import annotations

from typing import Any, TypeVar

import numpy as np
import pandas as pd

from .._common.sharing import data_of
from .._errors import LmmError
from .._formula import Spec
from .._formula.text.membership import membership_named
from .._wording import did_you_mean, listing, show
from ..core import ManyFits, Solution

Item = TypeVar("Item")


class ByGrouping(dict[str, Item]):
    """A dict by grouping name. A look-up finds `a:b` as `b:a` too, which is how lme4 names `a/b`."""

    def spelling(self, name: object) -> str | None:
        """The key that `name` stands for, if any."""
        alike = (key for key in self if sorted(key.split(":")) == sorted(str(name).split(":")))
        return next(alike, None) or membership_named(name, self)

    def __contains__(self, name: object) -> bool:
        return self.spelling(name) is not None

    def get(self, name: str, default: Any = None, /) -> Any:
        """The item, or `default` if there is no such grouping."""
        return self[name] if name in self else default  # noqa: SIM401 (this is get)

    def __missing__(self, name: str) -> Item:
        key = self.spelling(name)
        if key is None:
            raise KeyError(f"{name!r} is not among the groupings {list(self)}")
        return self[key]


def grouping_named(spec: Spec, grouping: object) -> str:
    """The name under which the model has a grouping. None stands for the only one."""
    names = ByGrouping({name: name for name in spec.groups})
    if not names:
        raise LmmError("The model has no random term, so it has no groups. Add one, as in (1 | group).")
    if grouping is None and len(names) > 1:
        raise LmmError(f"The model has several groupings: {listing(list(names), 10)}. Name one in grouping=.")
    if grouping is None:
        return next(iter(names))
    if not isinstance(grouping, str) or grouping not in names:
        raise LmmError(
            f"There is no grouping {show(grouping)}.{did_you_mean(str(grouping), names)} "
            f"The groupings are {listing(list(names), 10)}."
        )
    return names[grouping]


def covariance_table(spec: Spec, solution: Solution, grouping: str) -> pd.DataFrame:
    """Effects x effects, with zeros between separate terms."""
    names = spec.effect_names(grouping)
    cov = np.zeros((len(names), len(names)))
    for term, own in spec.spans(grouping).items():
        cov[own, own] = solution.cov_re[term]
    return pd.DataFrame(cov, index=names, columns=names)


def modes_table(spec: Spec, solution: Solution, grouping: str) -> pd.DataFrame:
    """Levels x effects."""
    levels, terms = spec.groups[grouping]
    modes = np.hstack([solution.ranef[term] for term in terms])[levels.order]
    return pd.DataFrame(modes, index=levels.index(), columns=spec.effect_names(grouping), copy=False)


def modes_covariance_table(spec: Spec, solution: Solution, grouping: str) -> pd.DataFrame:
    """(level, effect) x effects, so that `.loc[level]` is one level's matrix."""
    levels, terms = spec.groups[grouping]
    names = spec.effect_names(grouping)
    stacked = solution.joint_ranef_cov(list(terms))[levels.order].reshape(-1, len(names))
    return pd.DataFrame(stacked, index=with_effects(levels.index(), names), columns=names, copy=False)


def with_effects(outer: pd.Index, names: list[str]) -> pd.MultiIndex:
    """Each label, with each effect."""
    if outer.nlevels == 1:
        outer = pd.MultiIndex([outer], [np.arange(len(outer))], names=[outer.name])
    codes = [each.repeat(len(names)) for each in outer.codes] + [np.tile(np.arange(len(names)), len(outer))]
    return pd.MultiIndex([*outer.levels, names], codes, names=[*outer.names, None])


def with_levels(fits: ManyFits, spec: Spec) -> ManyFits:
    """The same fits, with the levels labelled and ordered as in `modes_table`."""
    data = data_of(fits)
    terms = list(data.terms)
    for levels, positions in spec.groups.values():
        for term in positions:
            places = terms[term].places[levels.order]
            terms[term] = terms[term]._replace(levels=levels.index().to_numpy(), places=places)
    return ManyFits(data._replace(terms=terms))
