"""Wrote the files in saved_v1, and its last lines those in saved_v3. They stand for users' files, so never write them again.

For a later format version, run this with a new folder, and keep the files that have that version,
as saved_v2 does.
"""

import json
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import mistjax as mj

jax.config.update("jax_enable_x64", True)
folder = Path(sys.argv[1])
folder.mkdir()
given = json.loads((Path(__file__).parent / "r_answers.json").read_text())
X, lams = pd.DataFrame(given["X"], columns=list("abcdefgh")), given["lams"]
rows = {"sample_weight": given["weights"], "offset": given["offset"], "tol": 1e-10}

path = mj.fit_path(
    X, np.array(["no", "yes"])[given["y"]["binomial"]], lams, family="binomial", **rows
)
mj.save(path, folder / "path.mistjax")

y = given["y"]["gaussian"]
cv = mj.cross_validate(
    X,
    y,
    given["grid"],
    folds=np.array(given["folds"]),
    sample_weight=given["weights"],
    keep=True,
    tol=1e-10,
)
mj.save(cv, folder / "cross_validation.mistjax")

survival = mj.Surv(given["time"], given["event"], strata=given["strata"])
cox = mj.fit(X, survival, 0.0, family="cox", tol=1e-10)
mj.save(mj.baseline_hazard(cox, X, survival), folder / "baseline_hazard.mistjax")

options = {"groups": [0, 0, 1, 1, 2, 3, 4, 5], "within": 0.25, "l1_ratio": 0.75, "lower": 0.0}
fit = mj.fit(X.astype("float32"), y, 0.1, family=mj.Huber(2.0), penalty=mj.MCP(4.0), **options)
mj.save(fit, folder / "fit_float32.mistjax")

fused = mj.fit_path(X, y, n_lams=5, penalty_matrix=mj.differences(8), upper=0.5, tol=1e-10)
mj.save(fused, folder / "fused_path.mistjax")
mj.save(mj.fit(X, y, 0.1, penalty=mj.SLOPE(0.2), tol=1e-10), folder / "slope.mistjax")

gaps = X.mask(X["h"].to_numpy()[:, None] > np.append([0.5, 1], np.full(6, np.inf)))
grades = np.digitize(y, np.quantile(y, [0.3, 0.6]))
ordinal = mj.fit(gaps, grades, 0.0, family="ordinal", missing="indicator", tol=1e-10)
mj.save(ordinal, folder / "ordinal.mistjax")

risks = json.loads((Path(__file__).parent / "fine_gray.json").read_text())
X, y = np.array(risks["X"]), mj.Surv(risks["cases"]["efron"]["time"], risks["event"], cause=1)
fine_gray = mj.fit(X, y, 0.0, family="fine_gray", tol=1e-10)
mj.save(mj.baseline_hazard(fine_gray, X, y), folder / "fine_gray.mistjax")
