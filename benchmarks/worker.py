"""Fits paths with one Python solver on request, in a process of its own.

It prints one line of JSON with its version, then answers each line on standard input with one
line of timings. Arrays travel as raw float64 files in the job's folder, column by column. It
imports nothing from this project but the solver, so that it runs in adelie's own environment.
"""

import importlib.metadata
import json
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

Path_ = tuple[Any, Any]  # coefficients (λ, features[, classes]) and intercepts


def fit_mistjax(job: Any, **tol: float) -> Path_:
    import jax

    import mistjax as mj

    jax.config.update("jax_enable_x64", job.X.dtype == np.float64)
    y = mj.Surv(job.y[:, 0], job.y[:, 1]) if job.family == "cox" else job.y
    options: dict[str, Any] = {"penalty": job.penalty, **tol}
    options["family"] = mj.Cox(ties="breslow") if job.family == "cox" else job.family
    if job.group_size > 1:
        options["groups"] = np.arange(job.X.shape[1]) // job.group_size
    if job.folds is not None:
        fit = jax.block_until_ready(
            mj.cross_validate(job.X, y, job.lams, folds=job.folds, **options)
        ).path
    elif len(job.lams) == 1:
        fit = mj.fit(job.X, y, job.lams[0], **options)
    else:
        fit = mj.fit_path(job.X, y, job.lams, **options)
    return jax.block_until_ready((fit.coef, fit.intercept))


def fit_adelie(job: Any, **tol: float) -> Path_:
    import adelie

    if job.family == "cox":
        time_, event = job.y.T.copy()
        glm = adelie.glm.cox(np.zeros(len(event)), time_, event, tie_method="breslow")
    elif job.family == "multinomial":
        glm = adelie.glm.multinomial((job.y[:, None] == np.unique(job.y)).astype(float))
    else:
        glm = getattr(adelie.glm, job.family)(job.y)
    X = adelie.matrix.sparse(scipy.sparse.csc_matrix(job.X)) if job.sparse else job.X
    if tol and job.family != "gaussian":
        tol["irls_tol"] = tol["tol"]
    state = adelie.grpnet(
        X,
        glm,
        groups=np.arange(0, job.X.shape[1], job.group_size),
        lmda_path=job.lams,
        intercept=job.family != "cox",
        early_exit=False,
        progress_bar=False,
        max_iters=10**7,
        **tol,
    )
    return state.betas, state.intercepts


def fit_pycasso(job: Any, **tol: float) -> Path_:
    import pycasso

    options = {"prec": tol["tol"], "max_ite": 10**6, "lla_max_stages": 1000} if tol else {}
    penalty = "l1" if job.penalty == "lasso" else job.penalty
    solver = pycasso.Solver(
        job.X, job.y, job.lams, job.family, penalty, gamma=3, standardize=False, **options
    )
    solver.train()
    result = solver.coef()
    coefs = np.asarray(result["beta"])
    return (coefs.swapaxes(1, 2) if coefs.ndim == 3 else coefs), result["intercept"]


def fit_sklearn(job: Any, **tol: float) -> Path_:
    from sklearn.linear_model import lasso_path

    # As in Lasso, a single fit does without the Gram matrix.
    precompute = "auto" if len(job.lams) > 1 else False
    mean = job.y.mean()  # the columns are centred already
    _, coefs, _ = lasso_path(
        job.X, job.y - mean, alphas=job.lams, precompute=precompute, max_iter=10**6, **tol
    )
    return coefs.T, np.full(len(job.lams), mean)


def fit_skglm(job: Any, **tol: float) -> Path_:
    import skglm

    options = {"max_iter": 1000, **{name: value * job.lam_max for name, value in tol.items()}}
    if job.family == "gaussian" and job.group_size == 1:
        model = (
            skglm.Lasso(**options)
            if job.penalty == "lasso"
            else skglm.MCPRegression(gamma=3, **options)
        )
        terms = model.path(job.X, job.y, job.lams)[1].T
        return terms[:, :-1], terms[:, -1]
    y, terms = 2 * job.y - 1 if job.family == "binomial" else job.y, []
    if job.group_size > 1:
        weights = np.full(job.X.shape[1] // job.group_size, np.sqrt(job.group_size))
        model = skglm.GroupLasso(job.group_size, weights=weights, warm_start=True, **options)
        for lam in job.lams:
            model.set_params(alpha=lam).fit(job.X, y)
            terms.append(np.append(model.coef_, model.intercept_))
    else:
        datafit = (
            skglm.datafits.Logistic() if job.family == "binomial" else skglm.datafits.Poisson()
        )
        solver, w = skglm.solvers.ProxNewton(**options), np.zeros(job.X.shape[1] + 1)
        for lam in job.lams:
            penalty = (
                skglm.penalties.L1(lam)
                if job.penalty == "lasso"
                else skglm.penalties.MCPenalty(lam, 3.0)
            )
            w = solver.solve(job.X, y, datafit, penalty, w.copy(), job.X @ w[:-1] + w[-1])[0]
            terms.append(w)
    return np.array(terms)[:, :-1], np.array(terms)[:, -1]


FITS = {
    "mistjax": fit_mistjax,
    "adelie": fit_adelie,
    "pycasso": fit_pycasso,
    "scikit-learn": fit_sklearn,
    "skglm": fit_skglm,
}


def read_job(spec: dict[str, Any], solver: str) -> Any:
    """Each solver gets X in the layout that it prefers, before the clock starts."""

    def read(name: str) -> np.ndarray:
        return np.fromfile(Path(spec["folder"], name))

    job = SimpleNamespace(**spec, lams=read("lams"), y=read("y"))
    if job.sparse:
        parts = read("X"), read("indices").astype(np.int32), read("indptr").astype(np.int32)
        job.X = scipy.sparse.csc_array(parts, shape=job.shape)
    else:
        job.X = read("X").reshape(job.shape, order="F")
    if solver in ("mistjax", "pycasso"):
        job.X = job.X.tocsr() if job.sparse else np.ascontiguousarray(job.X, job.dtype)
    job.y = job.y.reshape(-1, 2, order="F") if job.family == "cox" else job.y
    job.folds = read("folds").astype(int) if job.folds else None
    return job


def serve(solver: str) -> None:
    warnings.simplefilter("ignore")  # the residual is the judge
    answers, sys.stdout = sys.stdout, sys.stderr
    sys.path.insert(0, str(Path(__file__).parents[1]))  # time this checkout, not an older install
    module = importlib.import_module({"scikit-learn": "sklearn.linear_model"}.get(solver, solver))
    version = module.__version__ if solver == "mistjax" else importlib.metadata.version(solver)
    print(json.dumps({"version": version}), file=answers, flush=True)
    for line in sys.stdin:
        job = read_job(json.loads(line), solver)
        cpu, start = time.process_time(), time.perf_counter()
        coefs, intercepts = FITS[solver](job, **({} if job.tol is None else {"tol": job.tol}))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        coefs = coefs.toarray() if scipy.sparse.issparse(coefs) else coefs
        np.asarray(coefs, float).tofile(Path(job.folder, "coefs"))
        np.asarray(intercepts, float).tofile(Path(job.folder, "intercepts"))
        n_lams = 1 if len(job.lams) == 1 and np.size(coefs) else len(coefs)
        print(
            json.dumps({"seconds": seconds, "cpu": cpu, "n_lams": n_lams}), file=answers, flush=True
        )


if __name__ == "__main__":
    serve(sys.argv[1])
