"""Taking a saved fit apart, and putting it together again with valid checksums."""

import io
import json
import zipfile

import numpy as np


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, compression=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", compression) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def with_shape(content, shape):
    """A .npy member whose header claims another shape."""
    end = content.index(b"\n") + 1
    header = content[10:end].split(b"'shape'")[0] + f"'shape': {tuple(shape)}, }}\n".encode()
    return content[:8] + len(header).to_bytes(2, "little") + header + content[end:]


def edited(members, change):
    """`change` takes the document, and alters it in place."""
    document = json.loads(members["fit.json"])
    change(document)
    return {**members, "fit.json": json.dumps(document)}


def places_in(item, path=()):
    """Each dict or list within a document, with one of its keys and the path to that."""
    for key in item if isinstance(item, dict) else range(len(item)):
        yield item, key, (*path, key)
        if isinstance(item[key], dict | list):
            yield from places_in(item[key], (*path, key))
