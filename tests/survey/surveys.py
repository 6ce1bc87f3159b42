"""Small surveys for the tests."""

import numpy as np
import pandas as pd


def small_survey(psus=(2, 3, 4, 2), rows_per_psu=5):
    """Strata with these numbers of PSUs, whose labels repeat, in shuffled rows."""
    rng = np.random.default_rng(0)
    units = [(stratum, psu) for stratum, size in enumerate(psus) for psu in range(size)]
    frame = pd.DataFrame(np.repeat(units, rows_per_psu, axis=0), columns=["stratum", "psu"])
    n = len(frame)
    frame["weight"] = rng.uniform(50, 150, n)
    frame["age"] = rng.integers(20, 80, n) + 3.0 * frame["psu"]
    frame["smoker"] = rng.integers(2, size=n).astype(float)
    return frame.iloc[rng.permutation(n)].reset_index(drop=True)


def jackknife(frame):
    """The weights with each PSU left out in turn, and their scales."""
    columns, scales = {}, []
    for stratum, psu in sorted(set(zip(frame["stratum"], frame["psu"], strict=True))):
        inside = frame["stratum"] == stratum
        m = frame.loc[inside, "psu"].nunique()
        factor = np.where(inside, (frame["psu"] != psu) * m / (m - 1), 1.0)
        columns[f"rep{len(columns) + 1}"] = frame["weight"] * factor
        scales.append((m - 1) / m)
    return pd.DataFrame(columns), np.array(scales)
