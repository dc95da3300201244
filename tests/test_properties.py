"""What must not change an answer, in every family; and that no text makes a parser crash."""

import contextlib
import json
import shutil
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ic as bi
from tests import saved
from tests.support import FAMILIES, mixed, quietly

families = pytest.mark.parametrize("family", FAMILIES)
samples = st.integers(0, 3)
NEW = pd.DataFrame({"age": [40, 55, 70], "g": ["a", "b", "a"]})
BAND = ["estimate", "lower", "upper"]


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@cache
def study(seed):
    """Times in whole days, which any numeric type can hold."""
    data = mixed(150, seed, late=True)
    data["age"] = (55 + 12 * data["x"]).round().astype(int)
    data["entry"] = np.floor(20 * data["entry"])
    data[["left", "right"]] = np.ceil(20 * data[["left", "right"]])
    return data[["left", "right", "entry", "age", "g"]]


def fitted(family, data, **arguments):
    terms = "g" if family == "Turnbull" else "center(age) + I(age**2) + g"
    model = FAMILIES[family](f"Interval(left, right) ~ {terms}", data, entry="entry", **arguments)
    se = "none" if family == "LocalLikelihoodPH" else "auto"  # its default is the slow bootstrap
    return quietly(model.fit, se=se, progressbar=False)


@cache
def plain(family, seed):
    return fitted(family, study(seed))


def assert_same(found, expected, unit=1.0, rtol=1e-9):
    curves = [
        quietly(fit.survival, NEW, np.array([15, 30, 50]) * own)[BAND]
        for fit, own in ((found, unit), (expected, 1.0))
    ]
    np.testing.assert_allclose(*curves, rtol)
    assert found.counts == expected.counts


@families
@seeded(4)
@given(
    samples,
    st.sampled_from(["int8", "uint8", "float32", "Int16", "int8[pyarrow]", object]),
    st.sampled_from(["float32", "Float64", "str", object]),
    st.sampled_from(["category", "string", object]),
)
def test_storage_type(family, seed, age, times, text):
    types = {"age": age, "g": text} | dict.fromkeys(["left", "right", "entry"], times)
    assert_same(fitted(family, study(seed).astype(types)), plain(family, seed))


@families
@seeded(3)
@given(samples, st.integers(1, 1000))
def test_row_order(family, seed, order):
    shuffled = study(seed).sample(frac=1, random_state=order)
    assert_same(fitted(family, shuffled), plain(family, seed), rtol=1e-5)


@families
@seeded(4)
@given(samples, st.sampled_from([1 / 7, 1 / 365.25, 86_400, 1e-6, 0.1]))
def test_units(family, seed, unit):
    data = study(seed).assign(**study(seed)[["left", "right", "entry"]] * unit)
    assert_same(fitted(family, data), plain(family, seed), unit, rtol=1e-4)


@families
@seeded(3)
@given(samples, st.integers(0, 1000))
def test_counts_are_repeated_rows(family, seed, counting):
    data = study(seed).assign(n=np.random.default_rng(counting).integers(0, 4, 150))
    repeated = data.loc[data.index.repeat(data["n"])]
    assert_same(fitted(family, data, weights="n"), fitted(family, repeated), rtol=1e-5)


@pytest.mark.parametrize(
    ("family", "method"), [*((name, None) for name in FAMILIES), ("AFT", "ritov")]
)
@seeded(2)
@given(st.lists(st.integers(30, 80), min_size=22, max_size=24, unique=True))
def test_a_prediction_is_the_same_alone_as_in_company(family, method, ages):
    fit = plain(family, 0) if method is None else stretched()
    company = pd.DataFrame({"age": ages, "g": np.resize(["b", "a"], len(ages))})
    for question, at in (("survival", 30), ("quantile", 0.3), ("rmst", 50)):
        among, alone = (
            quietly(getattr(fit, question), rows, at) for rows in (company, company[-1:])
        )
        np.testing.assert_allclose(among[BAND][-1:], alone[BAND], 1e-7, err_msg=question)


@cache
def stretched():
    """A step curve whose steps come at other times for each subject."""
    data = study(0).assign(e=np.isfinite(study(0)["right"]), t=study(0)["left"] + 1)
    return quietly(bi.AFT("Surv(t, e) ~ age + g", data).fit, "ritov", se="none")


@families
@seeded(3)
@given(samples, st.sampled_from(["int8", "Float32", "int16[pyarrow]", object]))
def test_save_then_load(family, tmp_path_factory, seed, dtype):
    fit = fitted(family, study(seed).astype({"age": dtype, "g": "category"}))
    fit.save(path := tmp_path_factory.mktemp("saved") / "a.nc")
    assert_same(loaded := bi.load(path), fit)
    assert repr(loaded) == repr(fit)


@contextlib.contextmanager
def result_or_data_error():
    with warnings.catch_warnings(), contextlib.suppress(bi.DataError):
        warnings.simplefilter("ignore", bi.DataWarning)
        warnings.simplefilter("ignore", bi.ConvergenceWarning)
        yield


TABLE = mixed(12).assign(
    e=[0, 1, 1] * 4,
    gap=[1.0, np.nan, 2] * 4,
    day=pd.date_range("2020-01-01", periods=12),
    word=["(1, 2]", "3+", "<2"] * 4,
    grade=pd.Categorical(["lo", "hi"] * 6, ["lo", "hi"], ordered=True),
)
atoms = st.sampled_from(
    [
        *TABLE.columns,
        "0",
        "1",
        "2.5",
        "-1",
        "1e400",
        "'a'",
        "'2020-01-02'",
        "True",
        "None",
        "[1, 2]",
        "[]",
        "np.inf",
        "np",
        "contr.sum",
        "absent",
        "`x`",
        "Q('g')",
    ]
)
FUNCTIONS = ["I", "C", "log", "center", "scale", "poly", "bs", "cr", "cc", "Treatment", "np.tanh"]
FUNCTIONS += ["np.where", "np.clip", "np.minimum", "np.isin", "np.isnan", "x.where", "abs", "Q"]
OPTIONS = ["df", "knots", "levels", "degree", "coding", "origin", "unit", "dash", "first_day"]


def calls(functions, parts):
    options = st.builds("{}={}".format, st.sampled_from(OPTIONS), parts | st.just("'days'"))
    return st.builds(
        lambda name, given, named: f"{name}({', '.join(given + named)})",
        st.sampled_from(functions),
        st.lists(parts, max_size=3),
        st.lists(options, max_size=1),
    )


expressions = st.recursive(
    atoms,
    lambda parts: (
        calls(FUNCTIONS, parts)
        | st.builds("({} {} {})".format, parts, st.sampled_from([*"+-*/%&|^<", "==", "**"]), parts)
        | st.builds("{}{}".format, st.sampled_from("-~"), parts)
    ),
    max_leaves=5,
)
noise = st.text("xg10 ~+-*/:^%|()[]{}`'\",.=I\\\n\0é#", max_size=14)


def assert_sound(model):
    rows = model._data.table
    assert ((rows.entry >= 0) & (rows.entry <= rows.left) & (rows.left <= rows.right)).all()
    assert np.isfinite(rows.x).all()


@seeded(600)
@given(calls(["Interval", "Surv", "CurrentStatus"], expressions) | noise)
def test_any_response(response):
    with result_or_data_error():
        assert_sound(bi.Parametric(f"{response} ~ 1", TABLE))


@seeded(900)
@given(expressions | expressions.map("x:I({})".format) | noise)
def test_any_terms(terms):
    with result_or_data_error():
        assert_sound(bi.Parametric(f"Interval(left, right) ~ {terms}", TABLE))


@seeded(300)
@given(st.text("0123456789.,;e+-<>=≤≥∞()[] infa\N{ARABIC-INDIC DIGIT ONE}", max_size=9) | st.text())
def test_any_interval_text(word):
    with result_or_data_error():
        assert_sound(bi.Turnbull("Interval(word, dash='interval') ~ 1", {"word": ["(1, 2]", word]}))


@seeded(100)
@given(
    st.floats(1e-6, 1e6), st.floats(1.001, 100), st.sampled_from(["({!r}, {!r}]", "]{!r};{!r}]"])
)
def test_an_interval_survives_being_written(left, ratio, form):
    rows = bi.Turnbull(
        "Interval(word) ~ 1", {"word": [form.format(left, left * ratio)]}
    )._data.table
    assert (rows.left[0], rows.right[0]) == (left, left * ratio)


def slots(tree):
    """Every place in a manifest, as its container and key."""
    for key in tree if isinstance(tree, dict) else range(len(tree)):
        yield tree, key
        if isinstance(tree[key], dict | list):
            yield from slots(tree[key])


values = st.sampled_from([None, True, -1, 0, 10**12, 1e300, "", "x", "Roles", "array", [], {}])


@seeded(300)
@given(
    st.sampled_from(["CoxPH-fit", "HARE-fit", "paths", "frailty", "Turnbull-posterior"]),
    st.integers(0, 10**6),
    values | st.integers(0, 10**6).map(lambda at: {"copy": at}),
    st.booleans(),
)
def test_any_manifest(tmp_path_factory, name, place, value, current):
    def change(manifest):
        found = list(slots(manifest))
        container, key = found[place % len(found)]
        new = value
        if isinstance(value, dict) and value:
            other, its = found[value["copy"] % len(found)]
            new = json.loads(json.dumps(other[its]))
        container[key] = new

    path = tmp_path_factory.getbasetemp() / "fuzzed.nc"
    original = saved.FIXTURES / "format-1" / f"{name}.nc"
    if current:
        if not (again := path.with_name(original.name)).exists():
            bi.load(original).save(again)
        original = again
    shutil.copy(original, path)
    saved.rewrite(path, change)
    with result_or_data_error():
        assert isinstance(bi.load(path), bi.Fit | bi.Posterior)
