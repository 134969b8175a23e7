"""Every public function and method refuses an unknown keyword in the same way."""

import inspect
import pickle
import runpy
from pathlib import Path

import pytest

import lmmcore as lmm

API = runpy.run_path(str(Path(__file__).parents[2] / "docs/make_api.py"))
WITH_OPTIONS = (
    "Control",
    "Design",
    "KnownCovariance",
    "Model",
    "Precision",
    "Residual",
    "ShardedDesign",
    "Term",
)


def public_calls():
    for module in API["public_modules"]():
        for name, value in API["public_objects"](module).items():
            if not inspect.isclass(value) or name in WITH_OPTIONS:
                yield name, value
            if inspect.isclass(value) and name != "ShardPool":  # That is a protocol, for the caller to fill.
                members = API["public_members"](value).items()
                yield from ((f"{name}.{key}", member) for key, member in members if callable(member))


def test_all_refuse_before_they_read_their_arguments():
    others = []
    for name, call in public_calls():
        required = [
            None
            for each in inspect.signature(call).parameters.values()
            if each.default is each.empty and each.kind is each.POSITIONAL_OR_KEYWORD
        ]
        with pytest.raises((lmm.LmmError, TypeError)) as caught:
            call(*required, no_such_option=1)
        if f"{name.split('.')[-1]} has no option 'no_such_option'." not in str(caught.value):
            others.append(name)
    assert others == [], "Decorate these, or their classes, with @refuses_unknown."


def test_the_refusal_offers_our_name_and_leaves_other_errors_alone():
    fit = lmm.fit("Yield ~ 1 + (1 | Batch)", lmm.datasets.load("Dyestuff"))
    with pytest.raises(
        lmm.LmmError, match=r"Fit.anova has no option 'ddf'. Did you mean 'df'\? Its options are: type, df"
    ):
        fit.anova(ddf="Kenward-Roger")
    with pytest.raises(TypeError, match="Did you mean 'tolerance'") as caught:
        lmm.Control(tolerence=1)
    assert isinstance(pickle.loads(pickle.dumps(caught.value)), lmm.LmmError)
    with pytest.raises(TypeError, match="missing 1 required"):
        fit.test(df="normal")
    assert pickle.loads(pickle.dumps(lmm.compare)) is lmm.compare
