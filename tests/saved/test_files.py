"""A file is written whole or not at all, and a bad one is refused with its cause."""

import os
import pickle
import struct
import zipfile

import numpy as np
import pytest
from saved_cases import assert_same, fit_case
from saved_files import edited, members_of, npy, with_shape, zipped

import lmmcore as lmm

COEF = "estimates/coef.npy"


@pytest.fixture(scope="module")
def members(nested, tmp_path_factory):
    nested.save(path := tmp_path_factory.mktemp("saved") / "fit.lmm")
    return members_of(path)


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


def claiming(content, size):
    """A zip whose directory gives its last member another size."""
    at = content.rindex(b"PK\x01\x02") + 24
    return content[:at] + struct.pack("<I", size) + content[at + 4 :]


def flipped(content, at):
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


def changed(members, *path, to):
    def change(document):
        for key in path[:-1]:
            document = document[key]
        document[path[-1]] = to

    return zipped(edited(members, change))


@pytest.mark.parametrize(
    ("make", "phrase"),
    [
        (lambda m: b"", "not a saved fit: it is empty"),
        (lambda m: b"y,x\n1,2\n", "not a saved fit: it is not a zip"),
        (lambda m: pickle.dumps([1]), "not a saved fit: it looks like a pickle"),
        (lambda m: zipped({"a.npy": npy([1.0])}), "not a saved fit: it is a zip without fit.json"),
        (lambda m: zipped({"fit.json": '{"format": 1}'}), "not a saved fit: its fit.json is of another kind"),
        (lambda m: zipped(m)[:-1], "damaged. It is cut short"),
        (lambda m: zipped(m)[:5000], "damaged. It is cut short"),
        (lambda m: flipped(zipped(m), zipped(m).index(m[COEF]) + 130), "damaged.*bytes have changed"),
        (lambda m: zipped({**m, "fit.json": "[" * 100_000}), "damaged"),
        (lambda m: changed(m, "format", to=2), "has format 2, from a newer lmmcore.*Upgrade"),
        (lambda m: changed(m, "format", to="1"), "damaged. It has no format number"),
        (
            lambda m: zipped({name: own for name, own in m.items() if name != COEF}),
            "lacks the member 'estimates/coef",
        ),
        (
            lambda m: zipped({**m, COEF: with_shape(m[COEF], [10**17])}),
            r"claims the shape \(100000000000000000,\)",
        ),
        (lambda m: zipped({**m, COEF: with_shape(npy([]), [10**12, 0])}), "claims the shape"),
        (lambda m: zipped({**m, COEF: npy(np.zeros(10, np.float32))}), "no .npy array of float64 or int64"),
        (lambda m: zipped({**m, COEF: npy(np.zeros(3))}), r"estimates\.coef must be an array of 10 float64"),
        (lambda m: claiming(zipped(m), 2**32 - 2), "its members claim 4,29"),
        (lambda m: zipped({**m, COEF: bytes(10**7)}, zipfile.ZIP_DEFLATED), "its members claim 10,"),
        (lambda m: zipped({"fit.json": m["fit.json"]}, zipfile.ZIP_BZIP2), "neither stored nor deflated"),
        (
            lambda m: changed(m, "estimates", "groupings", 0, "num_levels", to=2**31 - 1),
            "ranef must be an array of 2,147",
        ),
        (lambda m: changed(m, "estimates", "sigma", to=-1.0), r"estimates\.sigma must be positive"),
        (lambda m: changed(m, "model", "fixed_columns", 1, to="other"), "must be those of the formula"),
        (lambda m: changed(m, "model", "formula", to="y ~ t"), "must be one with the terms of the estimates"),
    ],
)
def test_a_bad_file_is_refused(make, phrase, members, tmp_path):
    (tmp_path / "bad.lmm").write_bytes(make(members))
    with pytest.raises(lmm.LmmError, match=phrase):
        lmm.load(tmp_path / "bad.lmm")


def test_loading_runs_no_code(members, d, tmp_path):
    path, trap = tmp_path / "bad.lmm", Trap(tmp_path / "sprung")
    for content in (pickle.dumps(trap), zipped({**members, COEF: npy(np.array([trap]))})):
        path.write_bytes(content)
        with pytest.raises(lmm.LmmError):
            lmm.load(path)
    path.write_bytes(
        zipped({**members, "fit.json": members["fit.json"].replace(b"scale(age)", b"os.mkdir(p)")})
    )
    with pytest.raises(lmm.LmmError, match=r"no function 'os\.mkdir'"):
        lmm.load(path).predict(d.assign(p=trap.path))
    assert os.listdir(tmp_path) == ["bad.lmm"]


def test_what_another_version_wrote_is_not_only_called_damaged(members, tmp_path):
    document = members["fit.json"].replace(b'"written_by": "lmmcore ', b'"written_by": "lmmcore 9')
    (tmp_path / "new.lmm").write_bytes(
        changed({**members, "fit.json": document}, "estimates", "method", to="new")
    )
    with pytest.raises(lmm.LmmError, match=r"It is from 'lmmcore 9.*upgrade"):
        lmm.load(tmp_path / "new.lmm")


def test_a_call_never_learns_from_new_rows(members, d, tmp_path):
    (tmp_path / "bad.lmm").write_bytes(changed(members, "model", "transforms", to=[]))
    with pytest.raises(lmm.LmmError, match="lacks what this call learned"):
        lmm.load(tmp_path / "bad.lmm").predict(d)


def test_a_file_that_was_packed_again_opens(members, nested, tmp_path):
    (tmp_path / "fit.lmm").write_bytes(zipped(dict(reversed(members.items())), zipfile.ZIP_DEFLATED))
    assert_same(lmm.load(str(tmp_path / "fit.lmm")).coef_table(), nested.coef_table(), 1e-9)


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(error, nested, tmp_path, monkeypatch):
    (path := tmp_path / "fit.lmm").write_bytes(b"old")

    def fail(descriptor):
        raise error

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(lmm.LmmError if isinstance(error, OSError) else KeyboardInterrupt):
        nested.save(path)
    assert os.listdir(tmp_path) == ["fit.lmm"] and path.read_bytes() == b"old"


@pytest.mark.skipif(os.name != "posix", reason="links and modes")
def test_replacing_a_file_keeps_its_mode_and_links_to_it(d, tmp_path):
    (path := tmp_path / "fit.lmm").write_bytes(b"old")
    path.chmod(0o600)
    (link := tmp_path / "latest.lmm").symlink_to(path)
    fit_case("least_squares", d).save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600 and lmm.load(path).rank == 6


def test_bad_arguments(d, tmp_path):
    fit = fit_case("least_squares", d)
    for path, phrase in [
        (tmp_path, "not a regular file"),
        (tmp_path / "absent" / "fit.lmm", "No such file"),
        *((each, "path must be the name of a file") for each in (3, None, "", b"fit.lmm", "a\0")),
    ]:
        for call in (fit.save, lmm.load):
            with pytest.raises(lmm.LmmError, match=phrase):
                call(path)
    with pytest.raises(lmm.LmmError, match="ranef must be True or False"):
        fit.save(tmp_path / "fit.lmm", ranef="no")
    assert os.listdir(tmp_path) == []
