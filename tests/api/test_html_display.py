"""The display of a fit in a notebook."""

import pickle
from html.parser import HTMLParser

import numpy as np
import pytest
from api_helpers import SLOPES

import lmmcore as lmm

MARKUP = ["<b>x</b>", "</td><img>", "a &amp; b", "$5 to $9", "\\(x\\)"]
NAME = "<i>$g$"


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.tags, self.pieces, self.text = set(), [], ""
        self.feed(source)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.text += " " * (tag != "span")

    def handle_data(self, data):
        self.pieces.append(data)
        self.text += data


@pytest.fixture
def marked_up(sleep):
    labels = np.array(MARKUP)[sleep.Days // 2]
    data = sleep.assign(**{NAME: sleep.Subject.astype(str) + "<u>", "<f>": labels, "<w>": 1 + sleep.Days % 3})
    formula = f"Reaction ~ `<f>` + I(Days < 2) + (1 | `{NAME}`)"
    with pytest.warns(lmm.AliasedColumnWarning):
        return lmm.fit(formula, data, weights="<w>", residual="by(`<f>`)")


def words(text):
    return text.replace(":", "").split()


def test_it_says_what_the_summary_does(sleep, marked_up):
    chunked = lmm.Model.from_chunks(SLOPES, lambda: [sleep]).fit()
    for fit in (marked_up, chunked, lmm.fit(SLOPES, sleep, method="3s"), lmm.fit("Reaction ~ 0", sleep)):
        assert words(Page(fit._repr_html_()).text) == words(fit.summary())


def test_the_summary_displays_as_the_fit(marked_up):
    for text in (marked_up.summary(), pickle.loads(pickle.dumps(marked_up.summary()))):
        assert isinstance(text, str)
        assert (text, repr(text), text._repr_html_()) == (*[repr(marked_up)] * 2, marked_up._repr_html_())


def test_labels_are_neither_markup_nor_mathematics(marked_up):
    page = Page(marked_up._repr_html_())
    assert page.tags == {"div", "span", "strong", "table", "thead", "tbody", "tr", "th", "td"}
    assert all(label in page.text for label in (*MARKUP, NAME, "<w>"))
    assert {piece for piece in page.pieces if "$" in piece or "\\" in piece} == {"$", "\\"}


def test_tables_keep_labels_as_text(marked_up):
    fit = marked_up
    tables = [fit.vcov, fit.coef_table(), fit.confint(), fit.ranef[NAME], fit.ranef_cov[NAME]]
    for table in tables:
        page = Page(table._repr_html_())
        assert not page.tags & {"b", "i", "u", "f", "img"}
        assert "<" in page.text
