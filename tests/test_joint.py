"""Joint tests, combinations of coefficients, and reference levels."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ic as bi
from tests import processes
from tests.support import draw, mixed, quietly
from tests.test_contract import kinds, regressions, result

ONE = "Interval(left, right) ~ "
VETERAN = bi.datasets.load("veteran")


def test_a_joint_test_is_walds_whatever_the_reference(tmp_path):
    fit = bi.CoxPH(ONE + "karno + celltype", VETERAN).fit()
    own = fit.coef.filter(like="celltype")
    wanted = own @ np.linalg.solve(fit.covariance.loc[own.index, own.index], own)
    other = bi.CoxPH(ONE + "karno + celltype", VETERAN, reference={"celltype": "large"}).fit()
    other.save(tmp_path / "fit.nc")
    for test in (fit.test("celltype"), bi.load(tmp_path / "fit.nc").test(["celltype"])):
        assert (test.statistic, test.df, test.p) == pytest.approx(
            (wanted, 3, stats.chi2.sf(wanted, 3))
        )
    found = fit.combination({"celltype[T.squamous]": 1, "celltype[T.large]": -1})
    np.testing.assert_allclose(found, other.summary().loc[["celltype[T.squamous]"]], atol=1e-7)


@regressions
@kinds
def test_one_coefficient_has_the_figures_of_its_summary(family, kind):
    found = result(family, kind)
    (name, row), *_ = found.summary().iterrows()
    np.testing.assert_allclose(found.combination({name: 1}).iloc[0], row)
    assert found.test(name).statistic == pytest.approx((row["estimate"] / row["se"]) ** 2)


def test_a_column_means_all_its_terms():
    fit = bi.Parametric(ONE + "C(trt) * karno + s(age)", VETERAN).fit()
    assert fit.test("trt").terms == ["C(trt)[T.2]", "C(trt)[T.2]:karno"]
    assert fit.test("C(trt):karno").df == fit.test("C(trt)").df == 1
    assert fit.test(["trt", "karno"]).df == 3
    assert fit.test("age").p == pytest.approx(fit.smooths()["p"].iloc[0])
    several = processes.model_of("deaths").fit()
    assert (several.test("x").df, several.test("well->ill: x").df) == (3, 1)
    with pytest.raises(ValueError, match="Did you mean 'karno'"):
        fit.test("karn")
    with pytest.raises(ValueError, match="Give coefficients' weights"):
        fit.combination({"karno": np.nan})


def test_too_few_clusters_give_no_test():
    fit = quietly(bi.CoxPH(ONE + "celltype", VETERAN, cluster="trt").fit)
    with pytest.raises(ValueError, match="singular"):
        fit.test("celltype")


def test_pooled_tests_agree_with_pooled_summaries():
    data, rng = mixed(), np.random.default_rng(0)
    tables = [data.assign(x=data["x"] + rng.normal(0, 0.4, len(data))) for _ in range(20)]
    models = [bi.Parametric(ONE + "x + g", own) for own in tables]
    fits = bi.pool([own.fit() for own in models])
    assert fits.test("x").p == pytest.approx(fits.summary().loc["x", "p"])
    assert fits.combination({"x": 2})["se"].iloc[0] == pytest.approx(
        2 * fits.summary().loc["x", "se"]
    )
    mixture = bi.pool([draw(own, rng, method="laplace", draws=250) for own in models])
    assert mixture.test(["x", "g"]).statistic == pytest.approx(
        fits.test(["x", "g"]).statistic, rel=0.25
    )


def test_a_reference_serves_numbers_in_c_groups_and_paths():
    data = VETERAN
    with pytest.raises(bi.DataError, match="False is its reference"):
        bi.CoxPH(ONE + "old", data.assign(old=data["age"] > 60), reference={"old": True})
    fit = bi.CoxPH(ONE + "C(trt)", data, reference={"trt": 2}).fit()
    usual = bi.CoxPH(ONE + "C(trt)", data).fit()
    assert list(fit.coef.index) == ["C(trt)[T.1]"]
    np.testing.assert_allclose(fit.coef, -usual.coef, atol=1e-7)
    new = {"trt": 1}
    pd.testing.assert_frame_equal(
        fit.survival(new, 50),
        usual.survival(new, 50),
        atol=1e-6,
        check_dtype=False,
        check_categorical=False,
    )
    groups = bi.Turnbull(ONE + "celltype", data, reference={"celltype": "large"}).fit()
    assert groups.survival(times=9)["celltype"][0] == "large"
    path = bi.Paths(
        {"id": np.arange(137).repeat(2), "time": [0, 40] * 137, "dose": np.resize([*"abbab"], 274)}
    )
    moving = bi.CoxPH(ONE + "dose", data.assign(id=range(137)), paths=path, reference={"dose": "b"})
    assert list(moving.fit().coef.index) == ["dose[T.a]"]


@pytest.mark.parametrize(
    ("terms", "reference", "words"),
    [
        ("celltype", {"celltype": "larg"}, "Did you mean 'large'"),
        ("celltype", {"trt": 1}, "does not use"),
        ("trt", {"trt": 2}, r"write C\(trt\)"),
        ("celltype", "large", "reference is a dict"),
        (
            "C(celltype, contr.treatment(base='adeno'))",
            {"celltype": "large"},
            "codes 'celltype' itself",
        ),
    ],
)
def test_a_reference_that_would_be_ignored_is_refused(terms, reference, words):
    with pytest.raises(ValueError, match=words):
        bi.CoxPH(ONE + terms, VETERAN, reference=reference)
