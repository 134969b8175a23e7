"""How one part of the package gets at what a public object of another part holds.

A plain attribute would be a promise to users. So a class that shares something has the special method below,
as with `os.fspath` and `__fspath__`, and only `data_of` calls it.
"""

from __future__ import annotations

from typing import Protocol, TypeVar

Data_co = TypeVar("Data_co", covariant=True)


class Sharing(Protocol[Data_co]):
    def __lmmcore_data__(self) -> Data_co: ...


def data_of(holder: Sharing[Data_co]) -> Data_co:
    """What a public object, such as a `Fit`, shares within the package."""
    return holder.__lmmcore_data__()
