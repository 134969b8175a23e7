"""The workloads that the speed goals are stated on.

`make(name)` returns (formula, DataFrame). `scale` multiplies the number of clusters of a simulated one.
"""

from __future__ import annotations

import io
import shutil
import subprocess
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

Workload = tuple[str, pd.DataFrame]
REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "reference" / "data"


class MissingDataError(Exception):
    """A public data set is not to be had on this machine."""


def _effects(rng: np.random.Generator, levels: int, sd: list[float], corr: float) -> np.ndarray:
    k = len(sd)
    cov = (np.full((k, k), corr) + (1 - corr) * np.eye(k)) * np.outer(sd, sd)
    return rng.standard_normal((levels, k)) @ np.linalg.cholesky(cov).T


def longitudinal(rng: np.random.Generator, subjects: int) -> Workload:
    """5 to 15 visits a subject at irregular times, rows sorted by subject."""
    s = np.repeat(np.arange(subjects), rng.integers(5, 16, subjects))
    n = s.size
    time = rng.uniform(0, 10, n)
    arm = rng.integers(0, 2, subjects)[s].astype(float)
    age = rng.normal(50, 10, subjects)[s]
    dose = rng.standard_normal(n)
    b = _effects(rng, subjects, [2.0, 0.4], 0.3)[s]
    y = 10 + 0.5 * time + arm + 0.2 * time * arm + 0.05 * age + 0.3 * dose
    y += b[:, 0] + b[:, 1] * time + rng.normal(0, 1.5, n)
    frame = pd.DataFrame({"y": y, "time": time, "arm": arm, "age": age, "dose": dose, "subject": s})
    return "y ~ time * arm + age + dose + (1 + time | subject)", frame


def shuffled_text(rng: np.random.Generator, subjects: int) -> Workload:
    """`longitudinal` as a database exports it: text identifiers, and rows in no order."""
    formula, frame = longitudinal(rng, subjects)
    frame["subject"] = "P-" + frame["subject"].astype(str)
    return formula, frame.iloc[rng.permutation(len(frame))].reset_index(drop=True)


def nested(rng: np.random.Generator, schools: int) -> Workload:
    """Growth curves of pupils in classes in schools."""
    school_of = np.repeat(np.arange(schools), rng.integers(3, 8, schools))
    class_of = np.repeat(np.arange(school_of.size), rng.integers(15, 26, school_of.size))
    pupil = np.repeat(np.arange(class_of.size), rng.integers(3, 8, class_of.size))
    cls = class_of[pupil]
    school = school_of[cls]
    n = pupil.size
    time, x = rng.uniform(0, 4, n), rng.standard_normal(n)
    bp = _effects(rng, class_of.size, [1.0, 0.3], 0.2)[pupil]
    bs = _effects(rng, schools, [0.7, 0.2], -0.3)[school]
    y = 5 + time + 0.4 * x + bp[:, 0] + bs[:, 0] + (bp[:, 1] + bs[:, 1]) * time
    y += rng.normal(0, 0.5, school_of.size)[cls] + rng.standard_normal(n)
    frame = pd.DataFrame({"y": y, "time": time, "x": x, "pupil": pupil, "cls": cls, "school": school})
    return "y ~ time + x + (1 + time | pupil) + (1 | cls) + (1 + time | school)", frame


def three_crossed(rng: np.random.Generator, n: int) -> Workload:
    """Maullin-Sapey and Nichols' third simulation in shape: 4, 3, 2 effects on 100, 50, 10 levels."""
    columns = {f"x{i}": rng.standard_normal(n) for i in range(1, 5)}
    y = 1 + sum(0.5 * i * columns[f"x{i}"] for i in range(1, 5)) + rng.standard_normal(n)
    terms = []
    for name, levels, k in [("a", 100, 4), ("b", 50, 3), ("c", 10, 2)]:
        columns[name] = rng.integers(0, levels, n)
        b = _effects(rng, levels, [1.0] * k, 0.3)[columns[name]]
        y += b[:, 0]
        slopes = [f"z{name}{j}" for j in range(1, k)]
        for j, slope in enumerate(slopes, 1):
            columns[slope] = rng.standard_normal(n)
            y += b[:, j] * columns[slope]
        terms.append(f"(1 + {' + '.join(slopes)} | {name})")
    return "y ~ x1 + x2 + x3 + x4 + " + " + ".join(terms), pd.DataFrame({"y": y, **columns})


def maximal(rng: np.random.Generator, subjects: int) -> Workload:
    """A 2x2x2 subjects-by-items experiment, all slopes random: 72 parameters, singular optimum."""
    items = 32
    s, i = np.divmod(np.arange(subjects * items), items)
    cell = (s + i) % 8
    a, b, c = (2.0 * ((cell >> bit) & 1) - 1 for bit in range(3))
    z = np.column_stack([np.ones(s.size), a, b, c, a * b, a * c, b * c, a * b * c])
    y = z @ [2200, 70, -330, 80, 20, 0, 5, -20] + rng.normal(0, 650, s.size)
    y += (z * _effects(rng, subjects, [300, 60, 60, 60, 20, 20, 20, 20], 0.2)[s]).sum(1)
    y += (z * _effects(rng, items, [350, 40, 250, 40, 20, 20, 20, 20], -0.1)[i]).sum(1)
    frame = pd.DataFrame({"y": y, "a": a, "b": b, "c": c, "subject": s, "item": i})
    frame[["ab", "ac", "bc", "abc"]] = z[:, 4:]
    slopes = "a + b + c + ab + ac + bc + abc"
    return f"y ~ {slopes} + (1 + {slopes} | subject) + (1 + {slopes} | item)", frame


def ratings(rng: np.random.Generator, n: int) -> Workload:
    """Users crossed with items, both with skewed counts, in the proportions of MovieLens 1M."""
    users, items = n * 6040 // 10**6, n * 3706 // 10**6

    def draw(levels: int) -> np.ndarray:
        weight = rng.lognormal(0, 1, levels)
        return rng.choice(levels, n, p=weight / weight.sum())

    user, item, x = draw(users), draw(items), rng.standard_normal(n)
    y = 3.5 + 0.1 * x + rng.normal(0, 0.4, users)[user] + rng.normal(0, 0.6, items)[item]
    y += rng.normal(0, 0.9, n)
    return "y ~ x + (1 | user) + (1 | item)", pd.DataFrame({"y": y, "x": x, "user": user, "item": item})


def wages(rng: np.random.Generator, workers: int) -> Workload:
    """Five years of wages. Firms differ hugely in size, and a job change stays mostly within a region."""
    firms, years = workers // 10, 5
    regions = max(firms // 500, 1)
    weight = rng.lognormal(0, 1.5, firms)
    edges = np.concatenate([[0], np.cumsum(weight)]) / weight.sum()
    borders = edges[np.linspace(0, firms, regions + 1).astype(int)]
    place = rng.random(workers)
    jobs = []
    for _ in range(years):
        jobs.append(np.searchsorted(edges, place, side="right") - 1)
        region = np.searchsorted(borders, place, side="right") - 1
        near = borders[region] + rng.random(workers) * np.diff(borders)[region]
        moved = np.where(rng.random(workers) < 0.8, near, rng.random(workers))
        place = np.where(rng.random(workers) < 0.15, moved, place)
    firm = np.column_stack(jobs).ravel()
    worker, year = np.divmod(np.arange(workers * years), years)
    x = rng.standard_normal(firm.size)
    y = 3 + 0.02 * year + 0.1 * x + rng.normal(0, 0.4, workers)[worker] + rng.normal(0, 0.2, firms)[firm]
    y += rng.normal(0, 0.25, firm.size)
    frame = pd.DataFrame({"y": y, "year": year, "x": x, "worker": worker, "firm": firm})
    return "y ~ year + x + (1 | worker) + (1 | firm)", frame


def _autoregressive(rng: np.random.Generator, gaps: np.ndarray, rho: float) -> np.ndarray:
    """A row for each series, of unit variance and correlation rho^distance."""
    noise, kept = rng.standard_normal(gaps.shape), rho**gaps
    for j in range(1, gaps.shape[1]):
        noise[:, j] = kept[:, j] * noise[:, j - 1] + np.sqrt(1 - kept[:, j] ** 2) * noise[:, j]
    return noise


def registry(rng: np.random.Generator, patients: int) -> Workload:
    """Eight visits at irregular times. One in ten is away from the patient's own hospital."""
    hospitals, patient = max(patients // 125, 2), np.repeat(np.arange(patients), 8)
    gaps = rng.uniform(0.2, 1.5, (patients, 8))
    time, n = gaps.cumsum(1).ravel(), patient.size
    own = rng.integers(0, hospitals, patients)[patient]
    hospital = np.where(rng.random(n) < 0.1, rng.integers(0, hospitals, n), own)
    male = (rng.random(patients) < 0.5)[patient]
    b = _effects(rng, patients, [2.0, 0.3], 0.2)[patient]
    y = 10 + 0.5 * time + male + b[:, 0] + b[:, 1] * time + rng.normal(0, 0.7, hospitals)[hospital]
    y += np.where(male, 1.5, 1) * _autoregressive(rng, gaps, 0.4).ravel()
    frame = pd.DataFrame({"y": y, "time": time, "male": male, "patient": patient, "hospital": hospital})
    return "y ~ time + male + (1 + time | patient) + (1 | hospital)", frame


def diaries(rng: np.random.Generator, days: int) -> Workload:
    """200 long daily series with 2% of the days missing."""
    person, day = np.divmod(np.arange(200 * days), days)
    x = rng.standard_normal(day.size)
    y = 0.3 * x + rng.standard_normal(200)[person] + _autoregressive(rng, np.ones((200, days)), 0.6).ravel()
    frame = pd.DataFrame({"y": y, "x": x, "person": person, "day": day})
    return "y ~ x + (1 | person)", frame[rng.random(day.size) > 0.02].reset_index(drop=True)


def animals(rng: np.random.Generator, size: int) -> Workload:
    """Ten generations, one sire for 200 calves, each born in its dam's herd. Founders have no record."""
    each = size // 10
    herd, male = rng.integers(0, max(each // 100, 2), size), np.arange(size) % 2
    sire, dam, value = np.full(size, np.nan), np.full(size, np.nan), rng.standard_normal(size)
    for first in range(each, 10 * each, each):
        parents, born = np.arange(first - each, first), slice(first, first + each)
        s = rng.choice(rng.choice(parents[male[parents] == 1], max(each // 200, 4), replace=False), each)
        d = rng.choice(parents[male[parents] == 0], each)
        sire[born], dam[born], herd[born] = s, d, herd[d]
        value[born] = (value[s] + value[d]) / 2 + np.sqrt(0.5) * value[born]
    herd_year = herd * 10 + np.arange(size) // each
    y = 5 + male + value + rng.normal(0, 0.8, herd_year.max() + 1)[herd_year] + rng.normal(0, 1.5, size)
    y[:each] = np.nan
    frame = pd.DataFrame({"y": y, "male": male, "animal": np.arange(size), "herd_year": herd_year})
    return "y ~ male + (1 | animal) + (1 | herd_year)", frame.assign(sire=sire, dam=dam).astype(
        {"sire": "Int64", "dam": "Int64"}
    )


def genomes(
    people: int = 3_000, markers: int = 20_000, seed: int = 0
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """A table for `y ~ age + (1 | person)`, its genomic relationships, and people x markers of alleles."""
    rng = np.random.default_rng(seed)
    frequency = np.clip(rng.uniform(0.1, 0.9, markers) + rng.normal(0, 0.1, (30, markers)), 0.05, 0.95)
    counts = rng.binomial(2, frequency[np.arange(people) % 30]).astype(np.int8)
    scaled = (counts - counts.mean(0)) / counts.std(0) / np.sqrt(markers)
    age = rng.normal(50, 10, people)
    y = 0.02 * age + scaled @ rng.standard_normal(markers) + rng.standard_normal(people)
    return pd.DataFrame({"y": y, "age": age, "person": np.arange(people)}), scaled @ scaled.T, counts


SIMULATED: dict[str, tuple[Callable[[np.random.Generator, int], Workload], int]] = {
    "long_1m": (longitudinal, 100_000),
    "long_1m_text": (shuffled_text, 100_000),
    "nested_500k": (nested, 1_000),
    "three_crossed": (three_crossed, 1_000),
    "maximal": (maximal, 56),
    "ratings_1m": (ratings, 1_000_000),
}
PUBLIC = {
    "sleepstudy": "Reaction ~ Days + (1 + Days | Subject)",
    "InstEval": "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
}
NAMES = [*PUBLIC, *SIMULATED]
# This one is fitted with its pedigree.
RELATED = {"animals_200k": (animals, 200_000)}
# These are for the iterative solver.
CROSSED = {"ratings_10m": (ratings, 10_000_000), "wages_2m": (wages, 400_000)}
# These are fitted with and without `residual=`.
SERIAL = {"registry_1m": (registry, 125_000), "diaries_400k": (diaries, 2_000)}
RESIDUALS = {
    "registry_1m": "ar1(time | patient) + by(male)",
    "diaries_400k": "ar1(day | person)",
    "InstEval": "by(service)",
}


def expression(genes: int = 20_000, seed: int = 0) -> tuple[str, pd.DataFrame, np.ndarray, np.ndarray]:
    """200 samples, 50 donors, 10 batches: a formula, a table, and samples x genes values and weights."""
    rng = np.random.default_rng(seed)
    donor, batch = np.arange(200) // 4, rng.integers(0, 10, 200)
    frame = pd.DataFrame({"donor": donor, "batch": batch, "ill": donor % 2, "time": np.arange(200) % 4})
    weights = rng.gamma(4, 0.25, (200, genes))
    values = rng.standard_normal((50, genes))[donor] + 0.3 * rng.standard_normal((10, genes))[batch]
    values += rng.standard_normal((200, genes)) / np.sqrt(weights)
    return "~ ill * time + (1 | donor) + (1 | batch)", frame, values, weights


def _sleepstudy() -> pd.DataFrame:
    from lmmcore import datasets

    return datasets.load("sleepstudy")


def _insteval() -> pd.DataFrame:
    if (REFERENCE_DATA / "InstEval.csv").exists():
        return pd.read_csv(REFERENCE_DATA / "InstEval.csv")
    if shutil.which("Rscript"):
        command = ["Rscript", "-e", "write.csv(lme4::InstEval, quote = FALSE, row.names = FALSE)"]
        export = subprocess.run(command, capture_output=True, text=True)
        if export.returncode == 0:
            return pd.read_csv(io.StringIO(export.stdout))
    raise MissingDataError("InstEval needs R with lme4, or InstEval.csv in ../shared/reference/data")


def make(name: str, scale: float = 1.0, seed: int = 0) -> Workload:
    """The formula and the columns that it uses."""
    if name == "sleepstudy":
        return PUBLIC[name], _sleepstudy()
    if name == "InstEval":
        return PUBLIC[name], _insteval()[["y", "service", "s", "d", "dept"]]
    build, size = (SIMULATED | SERIAL | RELATED | CROSSED)[name]
    return build(np.random.default_rng(seed), round(size * scale))


def crossed_warm_up(levels: int) -> Workload:
    rng = np.random.default_rng(1)
    n = 8 * levels
    g, h, u = np.arange(n) % levels, rng.integers(0, levels, n), rng.standard_normal(n)
    v = u + rng.standard_normal(levels)[g] + rng.standard_normal(levels)[h] + rng.standard_normal(n)
    return "v ~ u + (1 | g) + (1 | h)", pd.DataFrame({"v": v, "u": u, "g": g, "h": h})


def warm_ups() -> list[Workload]:
    """Small problems, unrelated to the workloads, that set off a tool's lazy imports."""
    rng = np.random.default_rng(1)
    g, u = np.repeat(np.arange(30), 8), rng.standard_normal(240)
    b = _effects(rng, 30, [1.0, 0.5], 0.2)[g]
    frame = pd.DataFrame({"v": b[:, 0] + (1 + b[:, 1]) * u + rng.standard_normal(240), "u": u, "g": g})
    return [("v ~ u + (1 + u | g)", frame), crossed_warm_up(20)]
