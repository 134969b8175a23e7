"""Invented tables, on which the tests quote figures from R."""

import numpy as np
import pandas as pd


def trial():
    """24 people at 6 sites in 3 arms, 5 visits, 12 of 120 rows missing."""
    r = np.random.default_rng(1)
    n, k = 24, 5
    i, t = np.repeat(np.arange(n), k), np.tile(np.arange(k), n)
    d = pd.DataFrame({"id": i + 1, "site": np.array(list("PQRSTU"))[i // 4], "t": t})
    d["arm"] = np.array(["ctl", "high", "low"])[i % 3]
    d["sex"] = np.array(["f", "m"])[(i % 5 < 2) * 1]
    d["age"] = r.uniform(20, 70, n).round(1)[i]
    d["base"] = r.normal(50, 8, n).round(1)[i]
    d["x"] = r.normal(size=n * k).round(3)
    d["w"] = r.uniform(0.5, 3, n * k).round(2)
    d["cond"] = r.choice(list("abc"), n * k)
    d["visit"] = "V" + (d.t + 1).astype(str)
    e = r.normal(size=(n, k))
    for j in range(1, k):
        e[:, j] = 0.5 * e[:, j - 1] + 0.87 * e[:, j]
    mean = d.base * 0.8 + d.t * (1 + (d.arm == "high")) + d.x + 0.05 * d.age
    effects = 2 * r.normal(size=n)[i] + 0.7 * r.normal(size=n)[i] * t + 1.5 * r.normal(size=6)[i // 4]
    d["y"] = (mean + effects + 1.5 * e.ravel()).round(3)
    return d[r.random(n * k) > 0.12].reset_index(drop=True)


def prior_weights_table():
    i = np.arange(72)
    d = pd.DataFrame({"g": i % 8, "a": np.array(list("ABC"))[i % 3], "b": np.where(i % 5 < 2, "u", "v")})
    d = d.assign(e=1.0 + (i * 7 % 11) ** 2, k=i % 4 * 1.0, w=np.where(d.b == "u", 9.0, 1.0))
    return d.assign(y=np.round(np.sin(i * 1.7) + np.cos(d.g * 2.0) + 3 * (d.b == "u") + np.log(d.e) + d.k, 3))
