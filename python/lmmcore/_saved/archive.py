"""A record as a zip of one JSON document and `.npy` arrays. Reading it runs no code, and trusts no size."""

from __future__ import annotations

import json
import math
import os
import re
import secrets
import shutil
import struct
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from .._common.fields import Record
from .._common.types import AnyArray
from .._errors import LmmError
from .._wording import show
from ..core import require_room

# The number of the format that is written. docs/architecture.md says how to change it.
FORMAT = 1
_KIND, _DOCUMENT = "lmmcore fit", "fit.json"
# Members are written uncompressed. Another program may have packed them again, but not into a bomb.
_MOST_EXPANSION = 50
# Of the Python objects that a JSON text can become, in doubles for each of its bytes.
_NUMBERS_A_BYTE = 4
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}
_NPY_START = b"\x93NUMPY\x01\x00"
_NPY_HEADER = re.compile(
    rb"\{'descr': '(<f8|<i8)', 'fortran_order': False, 'shape': \(((?:\d{1,18},? ?){1,4})\),? ?\} *\n"
)
# All that the zip and JSON readers raise for bytes that they cannot make sense of.
_UNREADABLE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    EOFError,
    RuntimeError,
    ValueError,
    OverflowError,
)


def read_path(path: object) -> Path:
    """Or an LmmError."""
    text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(text, str) or not text or "\0" in text:
        raise LmmError(f"path must be the name of a file, such as 'fit.lmm', not {show(path)}.")
    return Path(os.path.expanduser(text))


def write_archive(path: Path, record: Record) -> None:
    """Whole or not at all: it is written beside the path, and takes its place when it is on the disk."""
    arrays: dict[int, tuple[str, AnyArray]] = {}
    document = json.dumps(_packed({"kind": _KIND, "format": FORMAT, **record}, "", arrays), allow_nan=False)
    target = Path(os.path.realpath(path))
    partial = target.parent / f".lmmcore-{secrets.token_hex(8)}.partial"
    try:
        if target.exists() and not target.is_file():
            raise LmmError(f"Cannot write {show(str(path))}: it is not a regular file. Give a file's name.")
        if target.exists() and not os.access(target, os.W_OK):
            raise LmmError(f"Cannot write {show(str(path))}: it is read-only. Give another name.")
        with open(partial, "xb") as file:
            if target.exists():
                shutil.copymode(target, partial)
            _write_members(file, document, list(arrays.values()))
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, target)
    except OSError as error:
        raise LmmError(f"Cannot write {show(str(path))}: {error.strerror or error}.") from error
    finally:
        with suppress(OSError):
            partial.unlink()


def _write_members(file: BinaryIO, document: str, arrays: list[tuple[str, AnyArray]]) -> None:
    """They have no dates, so one fit always gives the same bytes."""
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document)
        for name, array in arrays:
            entry, plain = zipfile.ZipInfo(name), np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            entry.file_size = plain.nbytes  # which decides whether it needs Zip64
            with archive.open(entry, "w") as member:
                np.lib.format.write_array(member, plain, version=(1, 0), allow_pickle=False)


def _packed(item: object, place: str, arrays: dict[int, tuple[str, AnyArray]]) -> object:
    """What JSON can hold. Each distinct array is added to `arrays`, and named after its first place."""
    if isinstance(item, dict):
        return {name: _packed(each, f"{place}/{name}", arrays) for name, each in item.items()}
    if isinstance(item, list):
        if set(map(type, item)) <= {str, int}:
            return item
        return [_packed(each, f"{place}/{at}", arrays) for at, each in enumerate(item)]
    if isinstance(item, np.ndarray):
        return {"npy": arrays.setdefault(id(item), (f"{place[1:]}.npy", item))[0]}
    return {"float": repr(float(item))} if isinstance(item, float) and not math.isfinite(item) else item


def read_archive(path: Path) -> Record:
    """The record, with its fields unchecked."""
    name = show(str(path))
    try:
        if path.exists() and not path.is_file():
            raise LmmError(f"Cannot read {name}: it is not a regular file.")
        file = open(path, "rb")  # noqa: SIM115 (errors of opening and of reading differ)
    except OSError as error:
        raise LmmError(f"Cannot read {name}: {error.strerror or error}.") from error
    with file:
        if (start := file.read(2)) != b"PK":
            kind = "is empty" if not start else "looks like a pickle" if start[0] == 0x80 else "is not a zip"
            raise LmmError(f"{name} is not a saved fit: it {kind}. lmm.load opens what Fit.save wrote.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _Reader(archive, name, os.fstat(file.fileno()).st_size).record()
        except LmmError:
            raise
        except (*_UNREADABLE, OSError) as error:
            raise damaged(path, f"It is cut short, or some of its bytes have changed ({error}).") from None


def damaged(path: Path | str, why: str) -> LmmError:
    """The error for a file that was a saved fit. Text is taken as already in quotes."""
    name = path if isinstance(path, str) else show(str(path))
    return LmmError(f"{name} is damaged. {why} Use another copy, or save the fit again.")


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, name: str, size: int) -> None:
        self._archive, self._name, self._size = archive, name, size
        self._members = {entry.filename: entry for entry in archive.infolist()}
        self._arrays: dict[str, AnyArray] = {}

    def record(self) -> Record:
        if _DOCUMENT not in self._members:
            raise LmmError(f"{self._name} is not a saved fit: it is a zip without {_DOCUMENT}.")
        if len(self._members) < len(self._archive.infolist()):
            raise damaged(self._name, "Two of its members have one name.")
        claimed = sum(entry.file_size for entry in self._members.values())
        if claimed > _MOST_EXPANSION * self._size:
            raise damaged(self._name, f"It has {self._size:,} bytes, and its members claim {claimed:,}.")
        numbers = claimed / 4 + _NUMBERS_A_BYTE * self._members[_DOCUMENT].file_size
        require_room(numbers, f"The saved fit {self._name}", "Load it where there is more memory.")
        document = json.loads(self._bytes(_DOCUMENT).decode())
        if not isinstance(document, dict) or document.get("kind") != _KIND:
            raise LmmError(f"{self._name} is not a saved fit: its {_DOCUMENT} is of another kind.")
        if type(number := document.get("format")) is not int or number < 1:
            raise damaged(self._name, "It has no format number.")
        if number > FORMAT:
            raise LmmError(
                f"{self._name} has format {show(number)}, from a newer lmmcore. This version reads "
                f"formats up to {FORMAT}. Upgrade lmmcore to open it."
            )
        return {name: self._unpacked(item) for name, item in document.items()}

    def _unpacked(self, item: object) -> object:
        if isinstance(item, list):
            return item if set(map(type, item)) <= {str, int} else [self._unpacked(each) for each in item]
        if not isinstance(item, dict):
            return item
        if isinstance(name := item.get("npy"), str):
            if name not in self._arrays:
                self._arrays[name] = self._array(name)
            return self._arrays[name]
        if isinstance(word := item.get("float"), str) and word in _NOT_FINITE:
            return _NOT_FINITE[word]
        return {name: self._unpacked(each) for name, each in item.items()}

    def _bytes(self, name: str) -> bytes:
        """No more than the member claims. Its checksum is tested on the way."""
        if (entry := self._members.get(name)) is None:
            raise damaged(self._name, f"It lacks the member {show(name)}.")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise damaged(self._name, f"Its member {show(name)} is neither stored nor deflated.")
        with self._archive.open(entry) as member:
            return member.read(entry.file_size + 1)

    def _array(self, name: str) -> AnyArray:
        content, first = self._bytes(name), len(_NPY_START) + 2
        end = first + int.from_bytes(content[first - 2 : first], "little")
        header = _NPY_HEADER.fullmatch(content[first:end]) if content.startswith(_NPY_START) else None
        if header is None:
            raise damaged(self._name, f"Its member {show(name)} is no .npy array of float64 or int64.")
        dtype, shape = np.dtype(header[1].decode()), [int(size) for size in re.findall(rb"\d+", header[2])]
        # An array without entries could claim any length along its other axes.
        if (
            math.prod(shape) * dtype.itemsize != len(content) - end
            or max(shape) > _MOST_EXPANSION * self._size
        ):
            claim = f"claims the shape {tuple(shape)}, and has {len(content) - end:,} bytes"
            raise damaged(self._name, f"Its array {show(name)} {claim}.")
        return (
            np.frombuffer(content, dtype, offset=end)
            .reshape(shape)
            .astype(dtype.newbyteorder("="), copy=False)
        )
