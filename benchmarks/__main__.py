"""Time mistjax beside every peer that is installed, and print Markdown tables."""

import argparse
import os
import platform

import jax

from benchmarks import (
    any_loss,
    day,
    device,
    footprint,
    growth,
    inference,
    large,
    layers,
    methods,
    quick,
    real_data,
    sides,
    structure,
    transforms,
    valleys,
)
from benchmarks.paths import Contest

SECTIONS = (
    "day", "startup", "field", "random", "awkward", "folds", "others", "lasso", "floors", "defaults",
    "concave", "single", "cv", "structured", "models", "hard", "gradients", "responses", "inference",
    "variants", "memory", "mapped", "genotypes", "life", "growth", "methods", "minimize", "real",
    "codes", "backward", "batches", "first", "device", "matrices", "images", "slope",
)  # fmt: skip
COMPARISONS = ("quick", "valleys")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections",
        nargs="*",
        help=f"'all', or any of {', '.join(SECTIONS)}; default: lasso defaults. "
        f"With --against: {', '.join(COMPARISONS)}",
    )
    parser.add_argument(
        "--only",
        nargs="+",
        metavar="WORKLOAD",
        help="run these workloads alone; in 'quick', the rows whose names begin so",
    )
    parser.add_argument(
        "--without", nargs="+", default=(), metavar="PEER", help="leave these peers out"
    )
    parser.add_argument("--seed", type=int, default=0, help="for the simulated data")
    parser.add_argument(
        "--other-python", default="", help="a Python with another JAX, for 'variants'"
    )
    parser.add_argument("--draws", type=int, default=20, help="how many problems 'random' draws")
    parser.add_argument("--against", metavar="COMMIT", help="what to compare the working tree with")
    parser.add_argument("--full", action="store_true", help="every row of 'quick', and glmnet")
    parser.add_argument(
        "--portable", action="store_true", help="run the working tree with MISTJAX_KERNEL=0"
    )
    arguments = parser.parse_args()
    sections = (
        SECTIONS if "all" in arguments.sections else arguments.sections or ("lasso", "defaults")
    )
    if unknown := set(sections) - {*SECTIONS, *COMPARISONS}:
        parser.error(f"unknown sections: {', '.join(unknown)}")
    if any((section in COMPARISONS) != bool(arguments.against) for section in sections):
        parser.error(f"{' and '.join(COMPARISONS)} need --against, which no other section takes")

    os.environ.setdefault(
        "XLA_PYTHON_CLIENT_PREALLOCATE", "false"
    )  # the worker shares a GPU with us
    jax.config.update("jax_enable_x64", True)
    machine = f"{platform.machine()}, {os.cpu_count()} cores, device {jax.devices()[0].device_kind}"
    if arguments.against:
        print(f"Python {platform.python_version()}, JAX {jax.__version__}; {machine}.\n")
        with sides.against(arguments.against, arguments.portable) as pair:
            if "quick" in sections:
                quick.Comparison(pair, arguments.seed, arguments.only, arguments.full).report()
            if "valleys" in sections:
                valleys.report(pair, arguments.only)
        return
    if arguments.portable:
        os.environ["MISTJAX_KERNEL"] = "0"
    contest = Contest(arguments.seed, arguments.only, arguments.without)
    versions = ", ".join(
        f"{solver.name} {solver.version or 'missing'}" for solver in (contest.us, *contest.peers)
    )
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {versions}; {machine}.")
    elsewhere = {
        "floors": lambda: transforms.floors(contest.lasso_races.values()),
        "gradients": lambda: transforms.gradients(contest.load(("logit", "wide"))),
        "responses": lambda: transforms.responses(arguments.seed, contest.peers),
        "codes": lambda: layers.codes(arguments.seed),
        "backward": lambda: layers.backward(arguments.seed),
        "batches": lambda: layers.batches(arguments.seed),
        "first": lambda: layers.first_gradients(arguments.seed),
        "device": lambda: device.report(arguments.seed, arguments.only),
        "matrices": lambda: structure.matrices(arguments.seed),
        "images": lambda: structure.images(arguments.seed),
        "slope": lambda: structure.slope(arguments.seed),
        "variants": lambda: contest.variants(arguments.other_python),
        "startup": lambda: footprint.first_calls(
            contest.load(("small", "logit", "wide", "poisson", "multinomial", "dlbcl"))
        ),
        "memory": lambda: large.in_memory(arguments.seed),
        "mapped": lambda: large.mapped(arguments.seed),
        "genotypes": lambda: large.against_peers(
            arguments.seed,
            contest.us,
            [peer for peer in contest.peers if peer.name in ("adelie", "glmnet")][::-1],
        ),
        "life": footprint.long_life,
        "growth": lambda: growth.report(arguments.seed),
        "methods": lambda: methods.report(arguments.seed),
        "minimize": lambda: any_loss.report(arguments.seed, arguments.only),
        "day": lambda: day.report(arguments.seed, [contest.us]),
        "random": lambda: contest.random(arguments.draws),
        "inference": lambda: inference.report(arguments.seed),
        "real": lambda: real_data.report(arguments.only),
    }
    try:
        for section in sections:
            (elsewhere.get(section) or getattr(contest, section))()
    finally:
        contest.close()


if __name__ == "__main__":
    main()
