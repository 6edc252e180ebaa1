"""Cox lasso and MCP paths on the lymphoma data of Rosenwald et al. (2002): 240 patients, 7,399 genes."""

import time

import numpy as np
from SurvSet.data import SurvLoader

import mistjax as mj


def main() -> None:
    table = SurvLoader().load_dataset("DLBCL")["df"]
    genes = table.filter(regex="^num_gene").rename(columns=lambda name: name.removeprefix("num_"))
    X, y = genes.to_numpy(), mj.Surv(table["time"], table["event"])
    print(f"{len(genes)} patients, {table['event'].sum()} deaths, {genes.shape[1]:,} genes\n")

    for name, penalty in (("lasso", "lasso"), ("MCP", "mcp")):
        seconds = []
        for _ in range(2):
            start = time.perf_counter()
            path = mj.fit_path(X, y, family="cox", penalty=penalty, lam_min_ratio=0.45)
            seconds.append(time.perf_counter() - start)
        print(
            f"Cox {name}: {len(path)} values of lambda in {seconds[1]:.2f} s ({seconds[0]:.1f} s with compiling)"
        )
        print(
            f"  {np.sum(np.asarray(path.converged))} converged; largest residual {np.max(np.asarray(path.kkt)):.1e}"
        )
        best = path.select("bic")
        chosen = genes.columns[np.flatnonzero(best.coef)]
        print(
            f"  BIC chooses lambda = {best.lam:.3f} and {len(chosen)} genes: {', '.join(chosen)}\n"
        )


if __name__ == "__main__":
    main()
