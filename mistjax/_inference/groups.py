"""Joint tests of groups of features, such as the columns of a spline."""

from typing import Any

import numpy as np

from mistjax._inference.contrasts import Factor
from mistjax._inference.estimates import Estimator, Verdict
from mistjax._inference.results import JointTest
from mistjax._inference.table import Table
from mistjax._inputs.checks import Checks
from mistjax._inputs.named import in_feature_order, read_group_labels
from mistjax._inputs.options import read_weights_and_groups
from mistjax._inputs.regression import Regression
from mistjax._labels import Encoding
from mistjax._results.fit import Fit
from mistjax._results.settings import PER_FEATURE


def read_groups(regression: Regression, fit: Fit, groups: Any) -> dict[Any, np.ndarray]:
    """The features of each label: in these groups, or else in the fit's own."""
    p, names = regression.n_features, regression.feature_names
    leader, others = regression.options.leader, fit._group_labels
    numbers = dict(zip(PER_FEATURE, fit._settings.per_feature, strict=False)).get("label")
    if groups is not None:
        unset = dict.fromkeys(("ridge", "penalty_weights", "lower", "upper"))
        given = in_feature_order(unset | {"groups": groups}, names, regression.encoding)
        leader = read_weights_and_groups(Checks(), None, given["groups"], p, float)[1]
        numbers, others = read_group_labels(given.get("labels", given["groups"]), float)
    has_numbers = numbers is not None and np.isfinite(numbers).all()
    if leader is None and not (others or has_numbers):
        return {}
    leader = np.arange(p) if leader is None else np.asarray(leader)
    firsts, sizes = np.unique(leader, return_counts=True)
    if has_numbers:
        labels: Any = np.asarray(numbers)[firsts].astype(int).tolist()
    else:  # without a label, a group goes by its first column
        encoding = regression.encoding or Encoding.of_numbers(names or fit._names)
        labels = others or [encoding.columns[owner] for owner in encoding.owners[firsts]]
    members = np.split(np.argsort(leader, kind="stable"), np.cumsum(sizes)[:-1])
    return dict(zip(labels, members, strict=True))


def joint_test_of(
    estimator: Estimator, table: Table, factors: list[Factor], features: np.ndarray
) -> JointTest:
    """For those of its features that the table can report."""
    for factor in factors:
        if np.array_equal(factor.reported, features):
            return table.tests[factor.name]
    rows = table.rows[features]
    if len(rows) == 1 and rows["verdict"] == Verdict.TESTED:
        return JointTest(float(rows["size"][0] ** 2), 1, float(rows["p_value"][0]))
    directions = table.directions_of(features)
    if estimator.is_profiled:  # close columns would magnify what differs between their profiles
        rows = estimator._replace(is_profiled=False).rows(directions, rows["verdict"])
    return estimator.joint_test(directions, rows)
