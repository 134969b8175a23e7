import numpy as np
import pytest
from scipy import sparse

from lmmcore import LmmError
from lmmcore.core import Control, Design, Term

N = 24
GROUPS = np.arange(N) % 6
X = np.column_stack([np.ones(N), np.sin(np.arange(N))])
Y = np.cos(np.arange(N) ** 2) + GROUPS


def design(**options):
    return Design(X, [Term(GROUPS, X, **options)])


def spoil(array, value):
    array = array.astype(object if value is None else float)
    array[3] = value
    return array


CASES = {
    "X is nan in row 3 of column 0": lambda: Design(spoil(X, np.nan)),
    "X has entries that are not finite": lambda: Design(sparse.csr_matrix(spoil(X, np.inf))),
    "X must hold real numbers": lambda: Design(X.astype(complex)),
    "X is not a rectangular": lambda: Design([[1], [1, 2]]),
    r"X has shape \(24, 2, 1\)": lambda: Design(X[:, :, None]),
    "has 0 rows": lambda: Design(X[:0]),
    "fit all 2 rows exactly": lambda: Design(X[:2]),
    "list of Term objects": lambda: Design(X, Term(GROUPS)),
    "'g' has 23 rows, but X has 24": lambda: Design(X, [Term(GROUPS[1:], name="g")]),
    "weight of row 3 is 0": lambda: Design(X, [], spoil(X[:, 0], 0)),
    r"weights has shape \(3,\)": lambda: Design(X, [], [1, 2, 3]),
    "sigma must be a positive number": lambda: Design(X, sigma=0),
    "threads must be a whole number": lambda: Design(X, threads=1.5),
    "'g' has only one level": lambda: Design(X, [Term(GROUPS * 0, name="g")]),
    "'g' has 24 random effects .* for 24 rows": lambda: Design(
        X, [Term(np.arange(N) // 2, np.eye(2)[np.arange(N) % 2], name="g")]
    ),
    "zero in every row": lambda: Design(X, [Term(GROUPS, X * 0)]),
    "the limit is 2000": lambda: Design(np.ones(200), [Term(np.arange(200) % 2, np.eye(200)[:, :70])]),
    "missing labels. Drop": lambda: Term(spoil(GROUPS, np.nan)),
    "missing labels, or labels of several types": lambda: Term(spoil(GROUPS, None)),
    "Z is inf in row 3": lambda: Term(GROUPS, spoil(X, np.inf)),
    r"has shape \(24, 0\)": lambda: Term(GROUPS, X[:, :0]),
    "structure must be": lambda: Term(GROUPS, structure="full"),
    "only for 'diag'": lambda: Term(GROUPS, hom=True),
    "y is nan in row 3": lambda: design().fit(spoil(Y, np.nan)),
    "y has masked values": lambda: design().fit(np.ma.masked_less(Y, 1)),
    "'y' is constant": lambda: design().fit(Y * 0 + 0.1),
    "'y' has no residual variation": lambda: design().fit(X @ [0.1, 0.7]),
    "no residual variation: the model's": lambda: design().fit(X[:, 1] * 0.3 + GROUPS * 0.1),
    "fit it exactly": lambda: Design(X, [Term(GROUPS), Term(np.arange(N) // 6)]).fit(
        GROUPS + np.arange(N) // 6 * 0.3
    ),
    "beyond the range of double precision": lambda: design().fit(Y * 1e200),
    "double precision. Rescale it": lambda: design().fit(Y * 1e-200),
    "method must be": lambda: design().fit(Y, method="map"),
    "algorithm must be": lambda: design().fit(Y, algorithm="bobyqa"),
    "control must be a Control": lambda: design().fit(Y, control={"tolerance": 1}),
    "tolerance must be a positive number": lambda: Control(tolerance=np.nan),
    "max_iterations must be": lambda: Control(max_iterations=-1),
    "start must be a list": lambda: design().fit(Y, control=Control(start=1.0)),
    "finite 2 x 2 matrix": lambda: design().criterion(Y, [1.0]),
    "not symmetric and positive": lambda: design().score(Y, [[[1, 1.1], [1.1, 1]]]),
    "must be diagonal": lambda: design(structure="diag").solve(Y, [[[1, 0.5], [0.5, 1]]]),
    "equal variances": lambda: design(structure="diag", hom=True).solve(Y, [np.diag([1, 2])]),
    "kind must be": lambda: design().information(Y, [np.eye(2)], kind="fisher"),
}


@pytest.mark.parametrize("message", CASES)
def test_refusal(message):
    with pytest.raises(LmmError, match=message):
        CASES[message]()


def test_a_crossing_beyond_memory_is_refused_by_name():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 300_000, (2, 3_000_000))
    a[:300_000], b[:300_000] = 0, np.arange(300_000)  # One level of `a` joins all those of `b`.
    terms = [Term(a, rng.standard_normal((len(a), 2)), name="a"), Term(b, name="b")]
    with pytest.raises(LmmError, match=r"Crossing 'a' .*'b' \(300000 effects\).* GB"):
        Design(np.ones(len(a)), terms, solver="direct")


def test_with_a_known_sigma_each_row_may_have_its_own_effect():
    solution = Design(X[:, :1], [Term(np.arange(N))], sigma=0.5).fit(Y)
    assert solution.cov_re[0].item() == pytest.approx(Y.var(ddof=1) - 0.25)
