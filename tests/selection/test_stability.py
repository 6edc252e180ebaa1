"""Stability selection, where its limit or its halves could hide a signal or pass noise."""

import jax
import numpy as np
import pytest
from helpers import close

import mistjax as mj

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(120, 60))
Y = 2 * X[:, :3].sum(axis=1) + RANDOM.normal(size=120)
CASES = {
    "covariates": ({"penalty_weights": np.arange(60) < 52}, 52),
    "a large group": ({"groups": np.maximum(np.arange(60), 11)}, 49),
    "one small lam": ({"lams": [0.05]}, 60),
    "a coarse grid": ({"lams": [0.05, 2.3]}, 60),
}


@pytest.mark.parametrize("case", CASES)
def test_the_limit_counts_what_is_selected_and_is_not_wasted(case):
    options, count = CASES[case]
    result = mj.stability_selection(X, Y, n_subsamples=8, **options)
    assert (result.scores[:3] == 1).all()
    assert 1 <= result.mean_size <= np.ceil(np.sqrt(count / 2)) + 0.5
    close(result.false_positive_bound, result.mean_size**2 / (count / 2))


def test_subjects_stay_in_one_half():
    found = np.zeros(2)
    for seed in range(3):
        random, subject = np.random.default_rng(seed), np.arange(240) // 8
        X, y = random.normal(size=(30, 60))[subject], random.normal(size=30)[subject]
        for i, groups in enumerate((None, subject)):
            result = mj.stability_selection(X, y, n_subsamples=20, n_lams=20, fold_groups=groups)
            found[i] += len(result.selected) / 3
    assert found[1] <= result.false_positive_bound < found[0]


@pytest.mark.slow
def test_under_jit_with_traced_weights():
    def frequency(weights):
        options = {"groups": np.arange(60) // 2, "penalty_weights": weights, "n_subsamples": 4}
        result = mj.stability_selection(X, Y, [0.05, 2.3], **options)
        return result.frequency, result.false_positive_bound

    weights = np.append(np.ones(28), [0, np.inf])
    jax.tree.map(close, jax.jit(frequency)(weights), frequency(weights))
