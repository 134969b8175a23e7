"""Every argument of lmmcore.core, stored in odd ways or spoiled."""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from fuzzing import campaign
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from lmmcore import LmmError
from lmmcore.core import Columns, Control, Design, Grouping, Indicators, Term, pivoted_cholesky


def plain_arguments(rng):
    """Small whole numbers, which every dtype holds exactly."""
    draw, n = np.random.default_rng(rng.getrandbits(32)).integers, rng.choice([24, 25, 40])
    groups = np.arange(n) % 5
    X = np.column_stack([np.ones(n), draw(0, 9, n), draw(0, 2, n)])
    return {
        "X": X,
        "Z": X[:, :2].copy(),
        "groups": groups,
        "crossed": np.arange(n) // 7,
        "weights": draw(1, 4, n).astype(float),
        "y": draw(0, 20, n) + 6.0 * groups,
        "Y": draw(0, 20, (n, 2)) + 6.0 * groups[:, None],
        "covariance": np.array([[2.0, 1], [1, 2]]),
        "basis_matrix": np.ones((1, 1)),
        "contrast": np.array([[0.0, 1, 1]]),
        "A": np.array([[4.0, 2, 6], [2, 2, 4], [6, 4, 10]]),
    }


MODEL = ("X", "Z", "groups", "crossed", "weights", "basis_matrix")
TERM_OPTIONS, CONTROL_OPTIONS = ("structure", "hom", "name"), ("max_iterations", "tolerance", "threads")
OPTIONS = (*TERM_OPTIONS, "basis", "terms", "sigma", "design_threads", "method")
SEARCH = (*CONTROL_OPTIONS, "progress", "start", "control", "algorithm")


def chosen(given, names):
    return {name: given[name] for name in names if name in given}


def design_of(given):
    basis = given.get("basis", {"v": given["basis_matrix"]})
    terms = [Term(given["groups"], given["Z"], **chosen(given, TERM_OPTIONS))]
    terms.append(Term(given["crossed"], basis=basis if given.get("has_basis") else None))
    assert all(repr(term) and len(term.levels) == term.grouping.num_levels for term in terms)
    options = {"sigma": given.get("sigma"), "threads": given.get("design_threads")}
    return Design(given["X"], given.get("terms", terms), given["weights"], **options)


def search_options(given):
    settings = chosen(given, (*CONTROL_OPTIONS, "progress", "start"))
    if given.get("has_start"):
        settings.setdefault("start", [given["covariance"], 1])
    return {"control": given.get("control", Control(**settings)), **chosen(given, ("method", "algorithm"))}


def numbers_of(solution):
    assert np.isfinite(solution.sigma) and repr(solution) and repr(solution.diagnostics)
    parts = [solution.coef, solution.se, solution.fitted, *solution.cov_re]
    assert all(np.isfinite(each).all() for each in (*solution.ranef, *solution.ranef_cov))
    return np.concatenate([np.ravel(part) for part in parts])


def fit(given):
    return numbers_of(design_of(given).fit(given["y"], **search_options(given)))


def fit_many(given):
    fits = design_of(given).fit_many(given["Y"], contrast=given["contrast"], **search_options(given))
    assert repr(fits) and len(fits.status) == len(fits)
    return np.concatenate([fits.coef.ravel(), fits.p.ravel(), fits.criterion, fits.test.F])


def evaluate(given):
    design, method = design_of(given), chosen(given, ["method"])
    at = given["y"], given.get("covariances", [given["covariance"], 1])
    information = design.information(*at, **method, **chosen(given, ["kind"]))
    return np.r_[numbers_of(design.solve(*at, **method)), design.score(*at, **method), information.ravel()]


def factorise(given):
    factor, pivots, rank = pivoted_cholesky(given["A"], **chosen(given, ["tolerance"]))
    assert np.isfinite(factor).all()
    return np.r_[factor.ravel(), pivots, rank]


ARRAYS = {
    fit: (*MODEL, "y", "covariance"),
    fit_many: (*MODEL, "Y", "Y", "contrast"),
    evaluate: (*MODEL, "y", "covariance", "covariance"),
    factorise: ("A",),
}
OTHERS = {
    fit: (*OPTIONS, *SEARCH),
    fit_many: (*OPTIONS, *SEARCH),
    evaluate: (*OPTIONS, "covariances", "covariances", "kind"),
    factorise: ("tolerance",),
}


def unaligned(array):
    if array.dtype == object:
        return array
    moved = np.zeros(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def in_records(array):
    records = np.zeros(array.shape, [("pad", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


DTYPES = ["f2", "f4", "f8", "g", ">f4", ">f8", "i1", "u1", ">i2", "i4", ">i8", "i8", "u8", ">u8", "O"]
LAYOUTS = [np.asfortranarray, unaligned, in_records, read_only]
LAYOUTS += [lambda a: np.flip(np.flip(a).copy()), lambda a: np.repeat(a, 3, axis=0)[::3]]
CONTAINERS = [np.ndarray.tolist, np.ma.masked_array, lambda a: np.ma.masked_array(a, np.zeros(a.shape, bool))]
CONTAINERS += [lambda a: (pd.Series if a.ndim == 1 else pd.DataFrame)(a.astype(float)), *[np.asarray] * 6]


def odd_storage(rng, notes):
    call = rng.choice(list(ARRAYS))
    plain = plain_arguments(rng) | {"has_basis": rng.random() < 0.3, "has_start": rng.random() < 0.5}
    odd = dict(plain)
    for name in dict.fromkeys(ARRAYS[call]):
        steps = rng.choice(DTYPES), rng.randrange(len(LAYOUTS)), rng.randrange(len(CONTAINERS))
        notes.append((name, *steps))
        odd[name] = CONTAINERS[steps[2]](LAYOUTS[steps[1]](plain[name].astype(steps[0])))
    for name in ("X", "Z"):
        if rng.random() < 0.2:
            notes.append(kind := rng.choice([sparse.csr_matrix, sparse.csc_array, sparse.coo_matrix]))
            odd[name] = kind(plain[name].astype(rng.choice(["f4", "i2", "f8"])))
    expected = call(plain)
    assert_array_equal(call(odd), expected)
    for name in ARRAYS[call]:
        assert_array_equal(odd[name].toarray() if sparse.issparse(odd[name]) else odd[name], plain[name])


ENTRIES = [np.nan, np.inf, -np.inf, 0, -1, 1e308, -1e308, 1e160, 1e-160, 5e-324, 2**63, 1e30]
OBJECTS = [
    None,
    "a",
    "1",
    "",
    b"1",
    1j,
    10**400,
    -(10**400),
    2**64,
    2**31,
    True,
    np.True_,
    pd.NA,
    pd.NaT,
    ...,
]
OBJECTS += [[], [[]], [1, [2]], {}, {1: 2}, {"v": None}, {1, 2}, (1, 2), range(3), object(), len, float]
OBJECTS += [
    Decimal(2),
    Decimal("NaN"),
    Fraction(1, 3),
    Fraction(1, 10**400),
    np.float32(2),
    np.int8(2),
    "\ud800",
]
OBJECTS += [np.array(2), np.array("ml"), np.ones(2), np.eye(2), np.datetime64("2020"), np.timedelta64(2, "s")]
OBJECTS += [0.5, np.ma.masked, *ENTRIES]
NAMES = {
    "structure": ["us", "DIAG", "cs", "ar1", "toep", "linear"],
    "method": ["ml", "REML", "3s", "henderson3"],
    "algorithm": ["fs", "ffs", "sfs", "fsfs", "csfs", "3s-v1", "3s-v2", "tsm"],
    "kind": ["observed", "average"],
}


def with_entry(rng, array, pool, dtype):
    changed = array.astype(dtype)
    changed[tuple(rng.randrange(size) for size in array.shape)] = rng.choice(pool)
    return changed


def times(rng, array):
    with np.errstate(all="ignore"):
        return array * float(rng.choice(ENTRIES))


SPOILERS = [
    lambda rng, a: with_entry(rng, a, ENTRIES, float),
    lambda rng, a: with_entry(rng, a, ENTRIES, np.longdouble),
    lambda rng, a: with_entry(rng, a, OBJECTS, object),
    lambda rng, a: with_entry(rng, a, OBJECTS, object).tolist(),
    lambda rng, a: with_entry(rng, a, [-1, -(2**63), 2**63 - 1, 2**31], np.int64),
    times,
    times,
    lambda rng, a: rng.choice(OBJECTS),
    lambda rng, a: a.astype(rng.choice(["c16", "?", "U4", "S4", "M8[s]", "m8[s]", "V8", "f8,f8"])),
    lambda rng, a: rng.choice(
        [a[:0], a[:1], a[1:], a[..., :0], a[..., :1], a[..., None], a[None], a.T, a.ravel()]
    ),
    lambda rng, a: np.broadcast_to(a[..., :1], a.shape),
    lambda rng, a: np.ma.masked_equal(a, a.flat[0]),
    lambda rng, a: rng.choice([iter, memoryview, np.ndarray.tobytes, lambda a: dict(enumerate(a))])(a),
    lambda rng, a: np.atleast_2d(a).view(np.matrix),
    lambda rng, a: pd.DataFrame(with_entry(rng, a, [np.nan], float)).astype(
        rng.choice(["Float64", "category"])
    ),
    lambda rng, a: rng.choice([sparse.csr_matrix, sparse.lil_matrix, sparse.dok_matrix, sparse.coo_array])(
        np.atleast_2d(with_entry(rng, a, ENTRIES, rng.choice([float, float, complex])))
    ),
]


def spoiled_arrays(rng, notes):
    call = rng.choice(list(ARRAYS))
    given = plain_arguments(rng) | {"has_basis": rng.random() < 0.3, "has_start": rng.random() < 0.5}
    for name in {rng.choice(ARRAYS[call]): None for _ in range(rng.choice([1, 1, 2]))}:
        given[name] = rng.choice(SPOILERS)(rng, given[name])
        notes.append((call.__name__, name, given[name]))
    call(given)


def spoiled_options(rng, notes):
    call = rng.choice(list(OTHERS))
    given = plain_arguments(rng) | {"has_basis": rng.random() < 0.3, "max_iterations": 5}
    for name in rng.choices(OTHERS[call], k=rng.choice([1, 1, 2])):
        given[name] = rng.choice(NAMES[name] if name in NAMES and rng.random() < 0.7 else OBJECTS)
        given["has_basis"] |= name == "basis"
        notes.append((call.__name__, name, given[name]))
    if str(given.get("method")) == "henderson3":
        given.pop("max_iterations")
    call(given)


def test_odd_storage_changes_no_bit():
    assert campaign(odd_storage, 100) == (1, 0)


def test_spoiled_arrays():
    assert min(campaign(spoiled_arrays, 700)) > 0.1


def test_spoiled_options():
    assert min(campaign(spoiled_options, 600)) > 0.1


@pytest.mark.parametrize("code", [-2, 5, 2**31 - 1, -(2**31)])
def test_level_codes_out_of_range(code):
    """Callers give labels, so only the private route of the formulas can hold such codes."""
    n = 20
    codes = (np.arange(n) % 5).astype(np.int32)
    spoiled = np.where(np.arange(n) == 7, code, codes).astype(np.int32)
    X = Columns(n, 5, {}, (Indicators(0, codes),))
    with pytest.raises(LmmError, match="out of range"):
        Design(np.ones(n), [Term(Grouping(spoiled, 5))])
    many = 50_000  # Sparse columns stay sparse.
    with pytest.raises(LmmError, match="out of range"):
        Design(replace(X, num_rows=many, sparse=(Indicators(0, np.resize(spoiled, many)),)))


def test_any_integers_are_labels():
    groups, y = np.arange(20) % 4, np.cos(np.arange(20) ** 2) + np.arange(20) % 4
    labels = np.array([-(2**63), -1, 2**31, 2**63 - 1])[groups]
    plain, extreme = (Design(np.ones(20), [Term(each)]).fit(y) for each in (groups, labels))
    assert_allclose(extreme.ranef[0], plain.ranef[0], rtol=0, atol=0)


@pytest.mark.parametrize(("x_unit", "z_unit"), [(1e200, 1), (1e-200, 1), (1, 1e-160)])
def test_a_variance_beyond_double_precision_is_not_reported(x_unit, z_unit):
    groups, x = np.arange(20) % 4, np.sin(np.arange(20))
    y = np.cos(np.arange(20) ** 2) + 3 * groups
    design = Design(np.column_stack([np.ones(20), x_unit * x]), [Term(groups, np.full(20, z_unit))])
    with pytest.raises(LmmError, match="beyond the range of double precision"):
        design.fit(y)
    many = design.fit_many(y[:, None])
    assert many.status.tolist() == ["out_of_range"]
    assert np.isnan(many.se).all()


@pytest.mark.parametrize(("y_unit", "z_unit"), [(1e-30, 1e140), (1e30, 1e-140)])
def test_a_variance_beyond_double_precision_only_with_sigma(y_unit, z_unit):
    rng, groups = np.random.default_rng(0), np.arange(60) // 6
    z = rng.standard_normal(60)
    y = y_unit * (3 * rng.standard_normal(10)[groups] * z + rng.standard_normal(60))
    design = Design(np.ones((60, 1)), [Term(groups, z_unit * z[:, None])])
    with pytest.raises(LmmError, match="beyond the range of double precision"):
        design.fit(y)
    assert design.fit_many(y[:, None]).status == ["out_of_range"]
