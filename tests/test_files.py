import datetime
import json
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayes_ic as bi
from bayes_ic.data.observations import Standardisation
from bayes_ic.data.roles import Roles
from bayes_ic.data.validation import check_storable
from bayes_ic.storage.netcdf import FORMAT
from tests import saved
from tests.support import INF, mixed

FORMULA = "Interval(left, right) ~ x + g"


def test_every_kind_of_result_is_the_same_in_a_new_process(tmp_path):
    expected = {}
    for name, result in saved.results():
        result.save(tmp_path / f"{name}.nc")
        expected[name] = [saved.answers(result), repr(result)]
    code = (
        "import json, sys, pathlib, bayes_ic as bi; from tests.saved import answers;"
        "found = {p.stem: bi.load(p) for p in pathlib.Path(sys.argv[1]).glob('*.nc')};"
        "print(json.dumps({name: [answers(r), repr(r)] for name, r in found.items()}))"
    )
    root = Path(__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", code, tmp_path], capture_output=True, text=True, cwd=root
    )
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for name, (numbers, text) in expected.items():
        np.testing.assert_allclose(found[name][0], numbers, rtol=1e-9, err_msg=name)
        assert found[name][1] == text


@pytest.mark.parametrize(
    "path", sorted(saved.FIXTURES.glob("format-*/*.nc")), ids=lambda path: path.stem
)
def test_files_of_every_format_open_and_can_be_saved_again(path, tmp_path):
    expected = json.loads((path.parent / "answers.json").read_text())[path.stem]
    result = bi.load(path)
    found, expected = (np.reshape(own, (-1, 3)) for own in (saved.answers(result), expected))
    kept = np.ones(found.shape, dtype=bool)
    if isinstance(result, bi.Fit) and path.parent.name == "format-1":
        kept[-2:, 1:] = False  # release 0.1's limits for quantiles, and steps, have been corrected
        kept[-8:-4, 1:] = not result._fitted.curves.stepped
    np.testing.assert_allclose(found[kept], expected[kept], rtol=1e-5, atol=1e-9)
    result.save(tmp_path / "again.nc")
    with h5py.File(tmp_path / "again.nc") as file:
        assert file.attrs["bayes_ic_format"] == FORMAT
    again = bi.load(tmp_path / "again.nc")
    np.testing.assert_array_equal(saved.answers(again), saved.answers(result))
    assert repr(again) == repr(result)


def test_the_current_formats_fixtures_hold_every_kind_of_record():
    paths = (saved.FIXTURES / f"format-{FORMAT}").glob("*.nc")
    text = "".join(json.dumps(saved.manifest(path)) for path in paths)
    assert [tag for tag in saved.BY_TAG if f'"{tag}"' not in text] == []


def test_what_a_file_means_is_not_worked_out_anew(tmp_path, monkeypatch):
    fit = bi.SplinePH(FORMULA, mixed()).fit()
    fit.save(tmp_path / "a.nc")
    old = saved.FIXTURES / "format-1" / "SplinePH-fit.nc"
    expected = saved.answers(fit), saved.answers(bi.load(old))
    monkeypatch.setattr(Standardisation, "of", lambda *_: Standardisation(np.ones(2), np.ones(2)))
    for path, wanted in zip((tmp_path / "a.nc", old), expected, strict=True):
        np.testing.assert_allclose(saved.answers(bi.load(path)), wanted, rtol=1e-9)


def test_a_loaded_result_keeps_its_familys_own_parts():
    folder = saved.FIXTURES / "format-1"
    assert len(bi.load(folder / "HARE-fit.nc").with_penalty(0).basis) == 5
    assert bi.load(folder / "Turnbull-fit.nc").support["mass"].sum() == pytest.approx(2)
    assert bi.load(folder / "shen.nc").details["search"]["accepted"].any()
    tree = az.from_netcdf(folder / "SplinePH-posterior.nc")
    np.testing.assert_allclose(
        tree.posterior["beta"].mean(("chain", "draw")),
        bi.load(folder / "SplinePH-posterior.nc").coef,
    )


def test_odd_columns_survive_and_unused_ones_are_not_stored(tmp_path):
    data = mixed().assign(
        secret="patient name",
        k=pd.array(np.arange(120) % 3, "Int64"),
        start=datetime.date(2020, 1, 1),
    )
    for name in ("left", "right"):
        data[name] = pd.Timestamp("2020-01-01") + pd.to_timedelta(
            data[name].replace(INF, np.nan) * 100, unit="D"
        )
    data.loc[5, "x"] = np.nan
    fit = bi.CoxPH(
        "Interval(left, right, origin=start, unit='days') ~ x + C(k)", data, missing="drop"
    ).fit()
    fit.save(tmp_path / "a.nc")
    loaded = bi.load(tmp_path / "a.nc")
    assert repr(loaded) == repr(fit)
    assert loaded.impute(2, 0).equals(fit.impute(2, 0))
    assert "secret" not in loaded._fitted.data.frame
    assert "secret" not in json.dumps(saved.manifest(tmp_path / "a.nc"))


def test_bad_files_get_clear_errors(tmp_path):
    path = tmp_path / "a.nc"
    bi.Parametric(FORMULA, mixed()).fit().save(path)
    whole = path.read_bytes()

    def refused(message):
        with pytest.raises(bi.DataError, match=message):
            bi.load(path)
        path.write_bytes(whole)

    path.write_bytes(whole[: len(whole) // 2])
    refused("truncated or damaged")
    path.write_text("left,right\n1,2\n")
    refused("not a result saved by bayes_ic")
    xr.Dataset({"a": ("b", [1])}).to_netcdf(path, engine="h5netcdf")
    refused("not a result saved by bayes_ic")
    with h5py.File(path, "r+") as file:
        file.attrs["bayes_ic_format"] = 3
    refused("format 3, from a newer bayes_ic")
    with h5py.File(path, "r+") as file:
        file["bayes_ic/array_0"][0] += 1
    refused("checksum")


@pytest.mark.parametrize(
    "terms",
    [
        "I(x.__class__)",
        "print(x)",
        "I([v for v in x])",
        "np.load('f')",
        "I(x[0])",
        "{(lambda: x)()}",
        "C(g)(x)",
    ],
)
def test_only_listed_functions_are_portable(terms):
    with pytest.raises(bi.DataError, match="cannot use"):
        check_storable(Roles(f"Surv(t) ~ {terms}"))
    formula = "Surv(t, s == 2) ~ bs(x, df=4) + C(g, contr.treatment('b')) + I(`a b` ** 2)"
    check_storable(Roles(formula))


def test_neither_saving_nor_loading_accepts_other_code(tmp_path):
    def half(values):
        return values / 2

    with pytest.raises(bi.DataError, match="cannot use 'half'"):
        bi.Parametric("Interval(left, right) ~ half(x)", mixed()).fit().save(tmp_path / "a.nc")
    assert not list(tmp_path.iterdir())
    marker = tmp_path / "ran"
    fit = bi.Parametric(
        f"Interval(left, right) ~ I(x + open({str(marker)!r}, 'w').write(''))", mixed()
    ).fit()
    marker.unlink()
    bi.Parametric(FORMULA, mixed()).fit().save(tmp_path / "a.nc")
    saved.rewrite(tmp_path / "a.nc", formula=fit._fitted.data.roles.formula)
    with pytest.raises(bi.DataError, match="cannot use"):
        bi.load(tmp_path / "a.nc")
    assert not marker.exists()


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    fit, path = bi.Parametric(FORMULA, mixed()).fit(), tmp_path / "a.nc"
    path.write_text("old")

    def interrupted(descriptor):
        raise KeyboardInterrupt

    monkeypatch.setattr("os.fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit.save(path)
    assert [(item.name, item.read_text()) for item in tmp_path.iterdir()] == [("a.nc", "old")]
