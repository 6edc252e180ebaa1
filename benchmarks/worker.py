"""Fits paths with one Python solver on request, in a process of its own.

It prints one line of JSON with its version, then answers each line on standard input with one
line of timings. Arrays travel as raw float64 files in the job's folder, column by column. It
imports nothing from this project but `origin` and the solver, so that it runs in adelie's own
environment.
"""

import functools
import importlib.metadata
import json
import os
import re
import sys
import time
import warnings
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse

CONCAVITY = {"lasso": 3, "mcp": 3, "scad": 3.7}  # mistjax's defaults; the lasso ignores it
Path_ = tuple[Any, Any]  # coefficients (λ, features[, classes]) and intercepts


def fit_mistjax(job: Any, **tol: float) -> Path_:
    import jax

    import mistjax as mj

    jax.config.update("jax_enable_x64", job.X.dtype == np.float64)
    y = mj.Surv(*job.y.T) if job.family == "cox" else job.y
    lams = job.lams[0] if len(job.lams) == 1 else None if job.stops_early else job.lams
    if job.transform:
        n_classes = int(y.max()) + 1 if job.family == "multinomial" else None
        function = _transformed(job.transform, job.family, job.ties, job.penalty, n_classes)
        job.describe = lambda: {"kernels": count_kernels(function.lower(job.X, y, lams).compile())}
        return jax.block_until_ready(function(job.X, y, lams))[:2]
    options: dict[str, Any] = {"penalty": job.penalty, **tol}
    options["family"] = mj.Cox(job.ties) if job.family == "cox" else job.family
    if job.group_size > 1:
        options |= {"groups": np.arange(job.X.shape[1]) // job.group_size, "within": job.within}
    if job.l1_ratio < 1:
        options["l1_ratio"] = job.l1_ratio
    if job.folds is not None:
        fit = jax.block_until_ready(
            mj.cross_validate(job.X, y, lams, folds=job.folds, **options)
        ).path
    else:
        fit = (mj.fit if len(job.lams) == 1 else mj.fit_path)(job.X, y, lams, **options)
    job.describe = lambda: {
        "lam": np.asarray(fit.lam).tolist(),
        "objective": np.asarray(fit.objective).tolist(),
        "is_solved": np.isin(
            fit.status, (mj.Status.CONVERGED, mj.Status.PARTLY_SATURATED)
        ).tolist(),
    }
    return jax.block_until_ready((fit.coef, fit.intercept))


@functools.cache
def _transformed(
    transform: str, family: str, ties: str, penalty: str, n_classes: int | None
) -> Any:
    """A jitted function of (X, y, λ) whose first results are the coefficients and intercepts."""
    import jax

    import mistjax as mj

    configured = {"cox": mj.Cox(ties), "multinomial": mj.Multinomial(n_classes=n_classes)}

    def solve(X: Any, y: Any, lam: Any) -> Path_:
        fit = (mj.fit_path if transform == "jit" else mj.fit)(
            X, y, lam, family=configured.get(family, family), penalty=penalty
        )
        return fit.coef, fit.intercept

    def with_gradient(X: Any, y: Any, lam: Any) -> Any:
        def size(lam: Any) -> Any:
            terms = solve(X, y, lam)
            return (terms[0] ** 2).sum(), terms

        gradient, terms = jax.grad(size, has_aux=True)(lam)
        return *terms, gradient

    over_responses = jax.vmap(solve, (None, 1, None), -1)
    return jax.jit({"jit": solve, "grad": with_gradient, "vmap": over_responses}[transform])


def count_kernels(compiled: Any) -> int:
    """The instructions that XLA launches on a CPU, less copies and calls into other libraries."""
    text = compiled.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.S | re.M))
    free = "parameter constant tuple get-tuple-element bitcast copy custom-call"

    def count(name: str) -> int:
        total = 0
        for operation, rest in re.findall(r" = .*? ([a-z-]+)\((.*)", bodies[name]):
            if operation in ("while", "conditional", "call") and "small_call" not in rest:
                total += sum(count(x) for x in re.findall(r"%([\w.-]+)", rest) if x in bodies)
            else:
                total += operation not in free.split()
        return total

    return count(re.findall(r"^ENTRY %(\S+)", text, re.M)[0])


def fit_adelie(job: Any, **tol: float) -> Path_:
    import adelie

    if job.family == "cox":
        time_, event = job.y.T.copy()
        glm = adelie.glm.cox(np.zeros(len(event)), time_, event, tie_method="breslow")
    elif job.family == "multinomial":
        glm = adelie.glm.multinomial((job.y[:, None] == np.unique(job.y)).astype(float))
    else:
        glm = getattr(adelie.glm, job.family)(np.ascontiguousarray(job.y))
    X = adelie.matrix.sparse(scipy.sparse.csc_matrix(job.X)) if job.sparse else job.X
    if tol and "gaussian" not in job.family:
        tol["irls_tol"] = tol["tol"]
    # It averages the loss over the responses too.
    scale = 1 / job.y.shape[1] if job.family == "multigaussian" else 1
    state = adelie.grpnet(
        X,
        glm,
        groups=np.arange(0, job.X.shape[1], job.group_size),
        alpha=job.l1_ratio,
        penalty=np.ones(job.X.shape[1]) if job.family == "multigaussian" else None,
        lmda_path=job.lams * scale,
        intercept=job.family != "cox",
        early_exit=job.stops_early,
        progress_bar=False,
        max_iters=10**7,
        n_threads=os.cpu_count() if job.has_genotypes else 1,
        **tol,
    )
    return state.betas, state.intercepts


def fit_pycasso(job: Any, **tol: float) -> Path_:
    import pycasso

    options = {"prec": tol["tol"], "max_ite": 10**6, "lla_max_stages": 1000} if tol else {}
    penalty = "l1" if job.penalty == "lasso" else job.penalty
    options |= {"gamma": CONCAVITY[job.penalty], "standardize": False}
    solver = pycasso.Solver(job.X, job.y, job.lams, job.family, penalty, **options)
    solver.train()
    result = solver.coef()
    coefs = np.asarray(result["beta"])
    return (coefs.swapaxes(1, 2) if coefs.ndim == 3 else coefs), result["intercept"]


def fit_sklearn(job: Any, **tol: float) -> Path_:
    from sklearn.linear_model import enet_path, ridge_regression

    mean = job.y.mean(axis=0)  # the columns are centred already
    y, intercepts = job.y - mean, np.tile(mean, (len(job.lams), 1))
    if job.l1_ratio == 0:  # one decomposition serves every λ
        copies = np.tile(y[:, None], len(job.lams))
        return ridge_regression(job.X, copies, job.lams * len(y), solver="svd"), intercepts
    # As in Lasso, a single fit does without the Gram matrix.
    precompute = "auto" if len(job.lams) > 1 and y.ndim == 1 else False
    _, coefs, _ = enet_path(
        job.X,
        y,
        l1_ratio=job.l1_ratio,
        alphas=job.lams,
        precompute=precompute,
        max_iter=10**6,
        **tol,
    )
    return coefs.T, intercepts


def fit_skglm(job: Any, **tol: float) -> Path_:
    import skglm

    options = {"max_iter": 1000, **{name: value * job.lam_max for name, value in tol.items()}}
    if job.family == "multigaussian":
        coefs = skglm.MultiTaskLasso(fit_intercept=False, **options).path(
            job.X, job.y - job.y.mean(axis=0), job.lams
        )[1]
        return coefs.T, np.tile(job.y.mean(axis=0), (len(job.lams), 1))
    if job.within:
        return _sparse_group_by_skglm(job, options["tol"])

    def penalty_at(lam: float) -> Any:
        if job.penalty == "lasso":
            return skglm.penalties.L1(lam)
        kind = skglm.penalties.MCPenalty if job.penalty == "mcp" else skglm.penalties.SCAD
        return kind(lam, float(CONCAVITY[job.penalty]))

    if job.family == "gaussian" and job.group_size == 1:
        solver, datafit = skglm.solvers.AndersonCD(**options), skglm.datafits.Quadratic()
        terms = solver.path(job.X, job.y, datafit, penalty_at(job.lams[0]), job.lams)[1].T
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
            eta = job.X @ w[:-1] + w[-1]
            w = solver.solve(job.X, y, datafit, penalty_at(lam), w.copy(), eta)[0]
            terms.append(w)
    return np.array(terms)[:, :-1], np.array(terms)[:, -1]


def _sparse_group_by_skglm(job: Any, tol: float) -> Path_:
    import skglm
    from skglm.utils.data import grp_converter

    p, mean = job.X.shape[1], job.y.mean()
    indices, pointers = grp_converter(job.group_size, p)
    weights = (
        np.full(p // job.group_size, (1 - job.within) * np.sqrt(job.group_size)),
        np.full(p, job.within),
    )
    solver, coefs = skglm.solvers.GroupBCD(1000, tol=tol, ws_strategy="fixpoint"), [np.zeros(p)]
    for lam in job.lams:
        datafit = skglm.datafits.QuadraticGroup(pointers, indices)
        penalty = skglm.penalties.WeightedL1GroupL2(lam, *weights, pointers, indices)
        coefs.append(
            solver.solve(
                job.X, job.y - mean, datafit, penalty, coefs[-1].copy(), job.X @ coefs[-1]
            )[0]
        )
    return np.array(coefs[1:]), np.full(len(job.lams), mean)


def fit_glum(job: Any) -> Path_:
    from glum import GeneralizedLinearRegressor

    family = "normal" if job.family == "gaussian" else job.family
    model = GeneralizedLinearRegressor(
        family=family, alpha=job.lams.tolist(), alpha_search=True, l1_ratio=job.l1_ratio
    )
    model.fit(scipy.sparse.csc_matrix(job.X) if job.sparse else job.X, job.y)
    return model.coef_path_, model.intercept_path_


FITS = {
    "mistjax": fit_mistjax,
    "adelie": fit_adelie,
    "pycasso": fit_pycasso,
    "scikit-learn": fit_sklearn,
    "skglm": fit_skglm,
    "glum": fit_glum,
}


def read_job(spec: dict[str, Any], solver: str) -> Any:
    """Each solver gets X in the layout that it prefers, before the clock starts."""

    def read(name: str) -> np.ndarray:
        return np.fromfile(Path(spec["folder"], name))

    job = SimpleNamespace(**spec, lams=read("lams"), y=read("y"))
    if job.sparse:
        parts = read("X"), read("indices").astype(np.int32), read("indptr").astype(np.int32)
        job.X = scipy.sparse.csc_array(parts, shape=job.shape)
    elif job.has_genotypes:
        job.X = read_genotypes(Path(job.folder), solver)
    else:
        job.X = read("X").reshape(job.shape, order="F")
        if solver in ("mistjax", "pycasso"):
            job.X = np.asarray(job.X, job.dtype, "F" if solver == "mistjax" else "C")
    job.y = job.y.reshape(job.shape[0], -1, order="F") if len(job.y) > job.shape[0] else job.y
    job.folds = read("folds").astype(int) if job.folds else None
    return job


def read_genotypes(folder: Path, solver: str) -> Any:
    genotypes = np.load(folder / "genotypes.npy")
    if solver == "mistjax":
        return genotypes
    import adelie

    file, threads = adelie.io.snp_unphased(str(folder / "X.snpdat")), {"n_threads": os.cpu_count()}
    if not (folder / "X.snpdat").exists():
        file.write(genotypes)
    file.read()
    # Left to itself it does not standardize this kind of matrix.
    moments = genotypes.mean(axis=0), genotypes.std(axis=0)
    return adelie.matrix.standardize(
        adelie.matrix.snp_unphased(file, **threads), *moments, **threads
    )


def introduce(solver: str) -> dict[str, Any]:
    if solver != "mistjax":
        importlib.import_module({"scikit-learn": "sklearn.linear_model"}.get(solver, solver))
        return {"version": importlib.metadata.version(solver)}
    sys.path.insert(0, str(Path(__file__).parents[1]))
    from benchmarks.origin import import_mistjax

    mj = import_mistjax()
    about = {"version": mj.__version__, "file": mj.__file__}
    return about | ({"kernel": mj.kernel_info()} if hasattr(mj, "kernel_info") else {})


def serve(solver: str) -> None:
    warnings.simplefilter("ignore")  # the residual is the judge
    answers, sys.stdout = sys.stdout, sys.stderr
    print(json.dumps(introduce(solver)), file=answers, flush=True)
    for line in sys.stdin:
        job = read_job(json.loads(line), solver)
        cpu, start = time.process_time(), time.perf_counter()
        coefs, intercepts = FITS[solver](job, **({} if job.tol is None else {"tol": job.tol}))
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        coefs = coefs.toarray() if scipy.sparse.issparse(coefs) else coefs
        if job.has_genotypes and solver == "mistjax":  # the judge has standardized columns
            intercepts = np.asarray(intercepts) + np.asarray(coefs) @ job.X.mean(axis=0)
            coefs = np.asarray(coefs) * job.X.std(axis=0)
        np.asarray(coefs, float).tofile(Path(job.folder, "coefs"))
        np.asarray(intercepts, float).tofile(Path(job.folder, "intercepts"))
        n_lams = 1 if len(job.lams) == 1 and np.size(coefs) else len(coefs)
        answer = {"seconds": seconds, "cpu": cpu, "n_lams": n_lams}
        if job.describes:
            answer["details"] = job.describe()
        print(json.dumps(answer), file=answers, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
