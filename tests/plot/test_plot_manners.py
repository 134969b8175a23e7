"""Labels stay text, nothing global changes, and what cannot be drawn is refused."""

import io
import itertools
import pickle
import subprocess
import sys
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from plot_cases import SLOPES, quiet_fit, ticks

import lmmcore as lmm
from lmmcore import plot

LABELS = ["$5 to $10", "$\\frac{$", "_hidden", "a\\$b\\$", "50% & #"]
PICTURES = {
    "acf": lambda fit, ax: plot.acf(fit, ax=ax),
    "residuals": lambda fit, ax: plot.residuals(fit, "$f$", ax=ax),
    "scale_location": lambda fit, ax: plot.scale_location(fit, "$f$", ax=ax),
    "qq": lambda fit, ax: plot.qq(fit, "$g$", ax=ax),
    "caterpillar": lambda fit, ax: plot.caterpillar(fit, ax=ax),
    "trajectories": lambda fit, ax: plot.trajectories(fit, "$x$", ax=ax),
    "profile": lambda fit, ax: plot.profile(fit, "$x$", ax=ax),
    "marginal_means": lambda fit, ax: plot.marginal_means(fit.marginal_means(["$x$", "$f$"]), ax=ax),
    "lasso_path": lambda fit, ax: plot.lasso_path(lmm.lasso_path(fit), ax=ax),
}
SHOWN = {
    "acf": ["Lag within $g$"],
    "residuals": ["$f$", *LABELS],
    "scale_location": ["$f$", *LABELS],
    "qq": ["Standardised mode (Intercept | $g$)"],
    "caterpillar": ["$g$", *LABELS],
    "trajectories": ["$x$", "$y$", *LABELS],
    "profile": ["$x$"],
    "marginal_means": ["$x$", "$f$", "Mean $y$, with 95% intervals", *LABELS],
    "lasso_path": ["$x$", "$f$[T.$\\frac{$]"],
}


def fit_with(labels):
    row, rng = np.arange(len(labels) ** 2 * 2), np.random.default_rng(0)
    g, f, labels = row % len(labels), row // len(labels) % len(labels), np.array(labels, object)
    data = {"$y$": 3 * g + rng.normal(size=len(row)), "$x$": np.sin(row), "$g$": labels[g], "$f$": labels[f]}
    return lmm.fit("`$y$` ~ `$x$` + `$f$` + (1 | `$g$`)", data)


def drawn_text(figure):
    """An SVG has literal text in one piece, and mathtext glyph by glyph."""
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.StringIO(), format="svg")
    return {each.text for each in ElementTree.fromstring(file.getvalue()).findall(".//{*}text")}


# That plot has no labels of the user.
@pytest.mark.parametrize("name", [name for name in plot.__all__ if name != "p_values"])
def test_labels_are_drawn_as_they_are_on_the_given_axes_alone(name):
    fit, ax, before = fit_with(LABELS), Figure().add_subplot(), dict(matplotlib.rcParams)
    assert PICTURES[name](fit, ax) is ax
    assert drawn_text(ax.figure) >= set(SHOWN[name])
    assert (ax.figure.axes, pyplot.get_fignums(), dict(matplotlib.rcParams)) == ([ax], [], before)

    with matplotlib.rc_context({"text.usetex": True}):
        ax = PICTURES[name](fit, Figure().add_subplot())
        ours = [text for text in ax.findobj(Text) if text.get_visible() and "\\$" in text.get_text()]
    assert ours
    assert not any(text.get_usetex() for text in ours)


def test_labels_survive_a_new_legend_shared_axes_and_pickling():
    fit = fit_with(LABELS)
    ax = PICTURES["marginal_means"](fit, Figure().add_subplot())
    ax.legend()
    assert {text.strip() for text in drawn_text(ax.figure)} >= set(LABELS)
    upper, lower = Figure().subplots(2, sharex=True)
    plot.residuals(fit, "$f$", ax=upper)
    plot.trajectories(fit, "$f$", ax=lower).set_xlabel("")
    assert drawn_text(pickle.loads(pickle.dumps(lower.figure))) >= set(LABELS)


def test_long_labels_are_short_and_distinct():
    labels = [f"{'x' * 500}{middle}{'y' * 500}" for middle in "AB"] + ["two\nlines", "z" * 99]
    shown = ticks(plot.caterpillar(fit_with(labels)).yaxis)
    assert len(set(shown)) == 4
    assert max(map(len, shown)) < 40
    assert "two\\nlines" in shown


def test_a_missing_glyph_comes_from_another_font():
    """Of Matplotlib's own fonts, STIX has the first of these and the default does not. A box would warn."""
    ax = plot.caterpillar(fit_with(["ⓐ", "Москва", "b"]))
    ax.figure.canvas.draw()
    assert len(ax.get_yticklabels()[0].get_fontfamily()) == 2


def test_names_of_lines_do_not_overlap_after_a_change_of_size(slopes):
    ax = plot.trajectories(slopes, "Days")
    ax.figure.set_size_inches(4, 3.5)
    ax.figure.canvas.draw()
    boxes = [Text.get_window_extent(text) for text in sorted(ax.texts, key=lambda text: text.xy[1])]
    assert all(lower.y1 <= upper.y0 + 0.5 for lower, upper in itertools.pairwise(boxes))
    assert all(ax.bbox.x1 < box.x0 and box.x1 <= ax.figure.bbox.x1 for box in boxes)


def test_small_axes_get_ranks_and_keep_their_title(slopes):
    ax = Figure(figsize=(3, 1.5)).add_subplot(title="Mine")
    assert plot.caterpillar(slopes, ax=ax).get_ylabel() == "Rank of Subject"
    assert plot.trajectories(slopes, "Days", groups=308, ax=ax).get_title() == "Mine\nSubject 308"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plot.residuals(fit.coef), "result of lmm.fit, not a Series"),
        (lambda fit: plot.marginal_means(fit), "result of fit.marginal_means"),
        (lambda fit: plot.lasso_path(fit), "result of lmm.lasso_path"),
        (lambda fit: plot.qq(fit, ax=Figure().subplots(2)), "one Matplotlib Axes"),
        (lambda fit: plot.qq(fit, "subject"), "Did you mean 'Subject'"),
        (lambda fit: plot.qq(fit, ["Subject"]), "no grouping"),
        (lambda fit: plot.caterpillar(fit, effect="days"), "Did you mean 'Days'"),
        (lambda fit: plot.caterpillar(fit, level=95), "between 0 and 1"),
        (lambda fit: plot.residuals(fit, "Age"), "give its values"),
        (lambda fit: plot.residuals(fit, [1, 2]), "each of the 180 rows"),
        (lambda fit: plot.residuals(fit, np.r_[np.nan, 1:180]), "missing or infinite in row 0"),
        (lambda fit: plot.residuals(fit, pd.Series(range(180))[::-1]), "order"),
        (lambda fit: plot.residuals(fit, pd.Series(pd.timedelta_range(0, periods=180))), "durations"),
        (lambda fit: plot.trajectories(fit, "Days", groups=["308"]), "no group '308'"),
        (lambda fit: plot.trajectories(fit, "Days", groups=[]), "from 1 to 500"),
        (lambda fit: plot.trajectories(fit, "Days", groups=[[308]]), "list of labels"),
        (lambda fit: plot.profile(fit, ["Days"]), "one name"),
        (lambda fit: plot.profile(fit, "days"), "Did you mean 'Days'"),
    ],
)
def test_bad_arguments_leave_no_figure(slopes, call, message):
    with pytest.raises(lmm.LmmError, match=message):
        call(slopes)
    assert not pyplot.get_fignums()


def test_fits_that_lack_what_a_picture_needs(sleep, oats):
    chunked = lmm.Model.from_chunks(SLOPES, lambda: [sleep]).fit()
    aliased = quiet_fit("Reaction ~ Days + twice + (1 | Subject)", sleep.assign(twice=2 * sleep.Days))
    for call, message in [
        (lambda: plot.qq(chunked), "needs the rows"),
        (lambda: plot.residuals(chunked), "needs the rows"),
        (lambda: plot.trajectories(chunked, "Days"), "needs the rows"),
        (lambda: plot.profile(chunked, "Days"), "needs the rows"),
        (lambda: plot.profile(lmm.fit(SLOPES, sleep, method="3s"), "Days"), "A profile"),
        (lambda: plot.profile(aliased, "twice"), "aliased"),
        (lambda: plot.caterpillar(lmm.fit("Reaction ~ Days", sleep)), "no random term"),
        (lambda: plot.caterpillar(oats), "several groupings: 'Block', 'Block:Variety'"),
    ]:
        with pytest.raises(lmm.LmmError, match=message):
            call()
    assert not pyplot.get_fignums()


def test_residuals_of_no_variance_are_refused():
    K = 0.9 ** np.abs(np.subtract.outer(*[np.arange(30)] * 2))
    data = {"y": np.sin(np.arange(30) / 4), "g": np.arange(30)}
    fit = quiet_fit("y ~ 1 + (1 | g)", data, known={"g": pd.DataFrame(K)})
    with pytest.raises(lmm.LmmError, match="residual variance is zero"):
        plot.residuals(fit)


def test_without_matplotlib_only_drawing_fails():
    script = (
        "import sys; from lmmcore import *; assert 'matplotlib' not in sys.modules; "
        "sys.modules['matplotlib'] = None; plot.qq(None)"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1] == (
        'ImportError: lmm.plot needs Matplotlib. Install it with: pip install "lmmcore[plot]"'
    )
