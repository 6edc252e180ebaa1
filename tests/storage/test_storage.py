"""`mj.save` and `mj.load`."""

import datetime
import decimal
import functools
import io
import json
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import close, data, r_answers

import mistjax as mj
from mistjax import _families
from mistjax._labels import Encoding

DATA = Path(__file__).parents[1] / "data"
R = r_answers()
FRAME = pd.DataFrame(R["X"], columns=list("abcdefgh"))
X, Y = data()


@functools.cache
def path():
    return mj.fit_path(X, Y, n_lams=5, penalty_weights=np.arange(8.0), upper=5.0)


def saved(result):
    file = io.BytesIO()
    mj.save(result, file)
    return file


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def edited(description=(), **members):
    """A good file with these changes. None drops a member."""
    with zipfile.ZipFile(saved(path())) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    contents["model.json"] = json.dumps(json.loads(contents["model.json"]) | dict(description))
    for name, content in members.items():
        if isinstance(content, np.ndarray):
            np.save(stream := io.BytesIO(), content)
            content = stream.getvalue()
        contents[f"{name}.npy"] = content
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            if content is not None:
                archive.writestr(name, content)
    return file


def test_version_1_path_has_glmnets_coefficients_and_its_names_and_classes():
    loaded, expected = mj.load(DATA / "saved_v1/path.mistjax"), R["glmnet"]["binomial"]
    close(loaded.coef, expected["coef"])
    close(loaded.lam, R["lams"], 0)
    close(loaded.deviance_explained, expected["explained"])
    eta = expected["coef"] @ R["X"].T + expected["intercept"][:, None]
    labels = loaded.predict(FRAME.iloc[:, ::-1], kind="class")
    assert (labels == np.where(eta > 0, "yes", "no")).all()


def test_version_1_cross_validation_has_glmnets_curve():
    cv = mj.load(DATA / "saved_v1/cross_validation.mistjax")
    for name, expected in R["cv"]["gaussian"]["deviance"].items():
        close(getattr(cv, name), expected)
    errors = (np.asarray(cv.held_out) - R["y"]["gaussian"]) ** 2
    close(np.average(errors, axis=1, weights=R["weights"]), cv.mean)
    close(cv.folds, R["folds"] - 1)


@pytest.mark.parametrize("version", [1, 2])
def test_a_baseline_hazard_of_each_version_has_survfits_medians(version):
    baseline = mj.load(DATA / f"saved_v{version}/baseline_hazard.mistjax")
    expected = json.loads((DATA / "r_assessment.json").read_text())["median"]["strata"]
    close(baseline.median_survival(FRAME, strata=R["strata"]), np.array(expected, float))


def test_version_1_fit_has_its_settings():
    fit = mj.load(DATA / "saved_v1/fit_float32.mistjax")
    options = fit._settings.options()
    assert (fit.coef.dtype, type(fit.family), type(options.penalty)) == (
        "float32",
        mj.Huber,
        mj.MCP,
    )
    close(
        [fit.family.delta, options.penalty.a, options.within, options.l1_ratio], [2, 4, 0.25, 0.75]
    )
    close(options.leader, [0, 0, 2, 2, 4, 5, 6, 7])
    close([options.lower, options.upper, options.ridge], np.tile([[0], [np.inf], [0.125]], 8))
    close([fit._settings.center, fit._settings.spread], [R["X"].mean(0), R["X"].std(0)], 1e-5)


def test_results_come_back_bit_for_bit():
    cv = mj.cross_validate(X, Y, n_lams=4, folds=3, search={"ridge": [0, 1]}, keep=True)
    other = mj.fit_path(X[:30], Y[:30], n_lams=5)
    batch = jax.tree.map(lambda *parts: np.stack(parts), path(), other)
    cvs = jax.tree.map(lambda x: np.stack([x, x]), cv)
    with_history = path()._replace(history=np.where(np.tri(5) > 0, 1.0, np.nan))
    classes = mj.fit_path(*data("multinomial"), n_lams=3, family="multinomial")
    for result in (
        path(),
        path()[2],
        path().at(path().lam[1] * 0.9),
        batch,
        cv,
        cvs,
        with_history,
        classes,
    ):
        assert_same(mj.load(saved(result)), result)


def test_every_family_keeps_its_parameters_and_options():
    families = [kind() for kind in _families.BY_NAME.values()]
    for family in [*families, mj.Cox("breslow"), mj.Multinomial(True, 2)]:
        family = mj.Quantile(0.9, 0.2) if isinstance(family, mj.Quantile) else family
        if isinstance(family, mj.Ordinal):
            family = family._replace(thresholds=np.ones(1))
        fit = path()[2]._replace(family=jax.tree.map(np.asarray, family))
        if family.has_columns:
            fit = fit._replace(
                coef=np.ones((8, 2)), intercept=np.ones(2), _intercept_rest=np.zeros(2)
            )
        assert_same(mj.load(saved(fit)), fit)


def test_numpy_reads_the_file_and_shared_arrays_are_stored_once():
    file = saved(path())
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        close(arrays["coef"], path().coef, 0)
        assert arrays["penalty_weights"].tolist() == [list(range(8))]
        assert json.loads(arrays["model.json"])["version"] == 1


def test_levels_keep_their_values_and_types():
    day = datetime.date(2020, 2, 29)
    levels = (
        *("é", 1, 2**70, 0.1, float("inf"), True, b"\xff", ("a", 1), decimal.Decimal("1.10")),
        *(day, datetime.time(1, 2), datetime.datetime(2020, 1, 2, 3), datetime.timedelta(1, 2, 3)),
        *(np.datetime64(day), np.timedelta64(3, "h"), pd.Timedelta(5), pd.Period("2020Q1")),
        *(pd.Timestamp(1, tz="UTC"), pd.Interval(-np.inf, 0.5), pd.Interval(1, 2, "left")),
    )
    fit = path()._replace(_encoding=Encoding(("x", "level"), (None, levels)))
    encoding = mj.load(saved(fit))._encoding
    assert encoding == fit._encoding
    assert list(map(type, encoding.levels[1])) == list(map(type, levels))
    with pytest.raises(ValueError, match="column 'z' is 1j, a complex"):
        saved(path()._replace(_encoding=Encoding(("z",), ((1j,),))))


class Scaled(mj.Family):
    scale: float = 1.0

    def loss(self, eta, y):
        return (y - eta) ** 2 / 2

    def mean(self, eta):
        return self.scale * eta


def test_a_users_family_is_handed_back_and_gets_its_saved_parameters():
    file = saved(path()[2]._replace(family=Scaled(jnp.asarray(3.0))))
    close(mj.load(file, family=Scaled()).predict(X), 3 * path()[2].predict(X))
    for wrong in (None, mj.Gaussian()):
        with pytest.raises(ValueError, match="Pass a Scaled as family="):
            mj.load(file, family=wrong)
    with pytest.raises(ValueError, match="has its own, 'gaussian'"):
        mj.load(saved(path()), family=Scaled())


def test_a_float64_file_opens_whole_without_x64():
    far = X + 1e7
    fit = mj.fit(far, Y, 0.1)
    file, expected = saved(fit), np.asarray(fit.predict(far))
    with jax.enable_x64(False):
        loaded = mj.load(file)
        close(loaded.predict(far), expected, 0)
        close(mj.assess(loaded, far, Y).mse, np.mean((Y - expected) ** 2))
        assert saved(loaded).getvalue() == file.getvalue()
        near = mj.load(DATA / "saved_v1/path.mistjax")
        close(jax.jit(mj.Fit.predict)(near, R["X"]), near.predict(FRAME), 1e-5)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    file = tmp_path / "model"
    mj.save(path()[0], file)
    file.chmod(0o600)
    mj.save(path(), file)
    assert file.stat().st_mode & 0o777 == 0o600

    def fail(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space"):
        mj.save(path()[1], file)
    assert list(tmp_path.iterdir()) == [file]
    assert_same(mj.load(file), path())


def test_a_cut_or_a_flipped_byte_is_noticed_unless_it_changes_nothing():
    content, expected = saved(path()).getvalue(), path()
    errors = []
    for place in range(0, len(content), 23):
        with pytest.raises(ValueError, match="damaged"):
            mj.load(io.BytesIO(content[:place]))
        flipped = bytearray(content)
        flipped[place] ^= 0x55
        try:
            assert_same(mj.load(io.BytesIO(flipped)), expected)
        except ValueError as error:
            errors.append(str(error))
    assert errors
    assert all("damaged" in error or "max_bytes" in error for error in errors)


def header_alone(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        stream, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"description": {"version": 4}}, "version 4.*Upgrade"),
        ({"description": {"family": {"name": "other"}}}, "family 'other' is unknown"),
        ({"description": {"feature_names": ["a"]}}, "1 names for 8 features"),
        ({"description": {"rescale": "no"}}, "'rescale' has a wrong type"),
        ({"kkt": None}, "'kkt' is missing"),
        ({"coef": np.zeros((4, 8))}, r"'coef' has the shape \(4, 8\)"),
        ({"coef": np.full((5, 8), None)}, "'coef' has the dtype object"),
        ({"coef": header_alone((5, 10**12))}, "'coef' does not have the size"),
        ({"status": np.array([99])}, "status is unknown"),
    ],
)
def test_a_wrong_file_is_explained(changes, message):
    with pytest.raises(ValueError, match=message):
        mj.load(edited(**changes))


def test_a_small_file_that_unpacks_beyond_the_limit_is_refused():
    file = edited(coef=np.zeros((5, 50_000)))
    assert len(file.getvalue()) < 20_000
    with pytest.raises(ValueError, match="above max_bytes=1,000,000"):
        mj.load(file, max_bytes=10**6)


def test_misuse_is_explained(tmp_path):
    with pytest.raises(TypeError, match="result must be a fit"):
        mj.save(tmp_path / "model", path())
    with pytest.raises(ValueError, match="outside jit"):
        jax.eval_shape(saved, path())
    with pytest.raises(ValueError, match="not a regular file"):
        mj.save(path(), tmp_path)
