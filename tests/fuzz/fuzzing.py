"""Seeded random cases. Each gives a result or an LmmError; any other exception or warning is a fault.

LMMCORE_FUZZ=100 runs a hundred times as many. A case depends only on its number, which a failure shows.
"""

import os
import random
import traceback
import warnings
from collections import Counter

from lmmcore import LmmError, LmmWarning

SCALE = int(os.environ.get("LMMCORE_FUZZ", "1"))


def campaign(case, count):
    """Runs `case(rng, notes)`, which notes its input. Returns the shares of results and of refusals."""
    outcomes, faults = Counter(), {}
    for number in range(count * SCALE):
        notes = []
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", LmmWarning)
            warnings.filterwarnings("ignore", "Warning: converting a masked element")  # NumPy's, of a list
            try:
                case(random.Random(number), notes)
            except LmmError:
                outcomes["refusals"] += 1
            except Exception as error:
                outcomes["faults"] += 1
                place = traceback.extract_tb(error.__traceback__)[-1]
                faults.setdefault(
                    (type(error), place.filename, place.lineno),
                    f"case {number}: {str(notes)[:400]}\n{traceback.format_exc(limit=-3)}",
                )
            else:
                outcomes["results"] += 1
    print(case.__name__, dict(outcomes))
    assert not faults, "\n".join(faults.values())
    return outcomes["results"] / outcomes.total(), outcomes["refusals"] / outcomes.total()
