"""Cox lasso and MCP paths on the lymphoma data of Rosenwald et al. (2002): 240 patients, 7,399 genes."""

import time

import numpy as np
from SurvSet.data import SurvLoader

import mistjax as mj

MOST_GENES = 10  # n / (4 log n), the usual limit for a Cox model


def main() -> None:
    table = SurvLoader().load_dataset("DLBCL")["df"]
    genes = table.filter(regex="^num_gene").rename(columns=lambda name: name.removeprefix("num_"))
    X, y = genes.to_numpy(), mj.Surv(table["time"], table["event"])
    print(f"{len(genes)} patients, {table['event'].sum()} deaths, {genes.shape[1]:,} genes")
    print(f"Solver: {mj.kernel_info() or 'portable, in pure JAX'}\n")

    for name, penalty in (("lasso", "lasso"), ("MCP", "mcp")):
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            path = mj.fit_path(X, y, family="cox", penalty=penalty, lam_min_ratio=0.45)
            seconds.append(time.perf_counter() - start)
        n_converged, residual = np.count_nonzero(path.converged), np.max(path.kkt)
        print(f"Cox {name}: {len(path)} fits in {seconds[1]:.2f} s (first call {seconds[0]:.1f} s)")
        print(f"  {n_converged} converged, largest residual {residual:.1e}")
        fit = path[np.flatnonzero(np.asarray(path.n_nonzero) <= MOST_GENES)[-1]]
        chosen = genes.columns[np.flatnonzero(fit.coef)]
        print(f"  {len(chosen)} genes at lambda = {fit.lam:.3f}: {', '.join(chosen)}\n")


if __name__ == "__main__":
    main()
