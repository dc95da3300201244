import io
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import bayes_ic as bi
from bayes_ic.catalogue import FAMILIES
from bayes_ic.cli import main
from bayes_ic.cli.fit import MODELS
from bayes_ic.engine.model import Shared
from tests import processes
from tests.support import INF, mixed

FORMULA = "Interval(left, right) ~ x + g"
QUICK = ("--inference", "frequentist")
BAYES = ("--inference", "bayes")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    mixed(80, late=True).assign(id=range(80), n=2).to_csv("study.csv", index=False)

    def command(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(list(arguments))
        return stop.value.code, *capsys.readouterr()

    return command


def test_demo(run, tmp_path):
    status, out, _ = run("demo")
    assert status == 0
    assert all(
        word in out for word in ("REML", "Bayes", "treatment[T.RCT]", "R-hat", "bayes-ic-demo")
    )
    assert {item.name for item in (tmp_path / "bayes-ic-demo").iterdir()} == {
        "hazard.png",
        "survival.png",
        "report.html",
    }


def test_fit_then_predict(run, tmp_path):
    status, out, _ = run(
        "fit",
        "study.csv",
        FORMULA,
        "--entry",
        "entry",
        "--weights",
        "n",
        "--seed",
        "3",
        "--sampler",
        "laplace",
        "--prior",
        "x=Normal(mu=0, sigma=1)",
    )
    assert status == 0
    assert "160 subjects" in out
    assert "x ~ Normal(mu=0, sigma=1)" in out
    fit = bi.SplinePH(FORMULA, mixed(80, late=True).assign(n=2), entry="entry", weights="n").fit()
    table = pd.read_csv("bayes-ic-results/summary.csv")
    assert list(table["term"]) == ["x", "g[T.b]"] * 2
    np.testing.assert_allclose(table["estimate"][:2], fit.coef, rtol=1e-6)
    page = (tmp_path / "bayes-ic-results/report.html").read_text()
    assert all(
        text in page for text in ("seed 3", "Pareto k", "Priors", "data:image/png", "nutpie")
    )
    assert "://" not in page

    (tmp_path / "new.csv").write_text("x;g\n0,5;a\n1;b\n")
    for times in (["1,2"], ["1", "2"]):
        status, out, _ = run("predict", "bayes-ic-results/fit.nc", "new.csv", "--times", *times)
        expected = fit.survival({"x": [0.5, 1], "g": ["a", "b"]}, [1, 2])
        assert status == 0
        np.testing.assert_allclose(
            pd.read_csv(io.StringIO(out))["upper"], expected["upper"], rtol=1e-6
        )


SEVERAL = {
    "competing": ("causes", FORMULA, "--cause=cause"),
    "illness-death": ("deaths", FORMULA, "--death=Surv(exit, died)"),
    "multistate": (
        *("recovery", "State(time, state) ~ x + g", "--id=id", "--exact=dead"),
        *(f"--transition={name}" for name in processes.RECOVERY),
    ),
}


@pytest.mark.parametrize("model", SEVERAL)
def test_several_events(run, model):
    kind, formula, *flags = SEVERAL[model]
    processes.study(kind).to_csv("states.csv", index=False)
    pd.DataFrame(processes.NEW).to_csv("new.csv", index=False)
    flags += ["--model", model, "--baseline=exponential", *QUICK]
    assert run("fit", "states.csv", formula, *flags)[0] == 0
    asked = "--quantity=incidence", "--times=2"
    status, out, _ = run("predict", "bayes-ic-results/fit.nc", "new.csv", *asked)
    fit = processes.model_of(kind, "x + g", baseline="exponential").fit()
    assert status == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out)).sort_values(["row", "state"])["upper"],
        fit.incidence(processes.NEW, 2)
        .astype({"state": str})
        .sort_values(["row", "state"])["upper"],
        rtol=1e-6,
    )


@pytest.mark.parametrize("model", [name for name in MODELS if name not in SEVERAL])
def test_every_family_is_reached(run, model):
    formula = FORMULA.replace("x + ", "" if model == "turnbull" else "x + ")
    extra = {
        "local": ["--set", "degree=0", "--n-boot", "5", "--seed=1"],
        "piecewise": ["--cuts", "1,2"],
        "aft": ["--method", "rabinowitz", "--option", "g=normal"],
    }
    assert run("fit", "study.csv", formula, "--model", model, *QUICK, *extra.get(model, []))[0] == 0
    assert bi.load("bayes-ic-results/fit.nc")._fitted.description.family == MODELS[model]


def test_every_family_and_shared_argument_has_a_flag(run):
    assert set(MODELS.values()) == set(FAMILIES)
    text = run("fit", "--help")[1]
    for name in Shared.__annotations__:
        assert f"--{name.removesuffix('s').replace('_', '-')}" in text


def test_paths_from_a_second_file(run):
    pd.DataFrame(
        {"id": np.repeat(range(80), 2), "day": [0, 1] * 80, "z": np.cos(np.arange(160))}
    ).to_csv("z.csv", index=False)
    status, out, _ = run(
        "fit",
        "study.csv",
        "Interval(left, right) ~ z",
        "--model",
        "cox",
        "--paths",
        "z.csv",
        "--paths-time",
        "day",
    )
    assert (status, "Covariates change 80 times" in out) == (0, True)
    status, out, _ = run(
        "predict", "bayes-ic-results/fit.nc", "study.csv", "--paths", "z.csv", "--times", "2"
    )
    assert (status, len(out.splitlines())) == (0, 81)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("nowhere.csv", FORMULA), "no file"),
        (("study.csv", "Interval(right, left) ~ x"), "(line "),
        (("study.csv", FORMULA, "--model", "weibull"), "must be one of"),
        (("study.csv", FORMULA, "--ties", "discrete"), "CoxPH"),
        (("study.csv", FORMULA, "--set", "knot=3"), "Did you mean"),
        (("study.csv", FORMULA, "--prior", "beta=Normal"), "written like"),
        (("study.csv", FORMULA, "--draws", "10", *QUICK), "would be ignored"),
        (("study.csv", FORMULA, "--entry", "entry", "--entry=x"), "--entry may be given only once"),
        (("study.csv", FORMULA, "--checks", "--no-checks"), "only once"),
        (("study.csv", FORMULA, "--knots", "1", "2"), "--knots takes one value"),
        (("study.csv", FORMULA, "--knots", "3", "--set", "knots=5"), "'knots' is given twice"),
        (("study.csv", FORMULA, "--set", "knots=3", "--set", "knots=5"), "given twice"),
        (("study.csv", FORMULA, "--se", "robust", "--option", "se=model"), "given twice"),
        (("study.csv", FORMULA, "--prior=x=Normal()", "--prior=x=Normal(mu=1)"), "given twice"),
        (("study.csv", FORMULA, "--prior", "x=Normal(mu=0, mu=1)"), "given twice"),
        (("study.csv", FORMULA, "--option", "random_seed=1"), "--seed"),
        (("study.csv", FORMULA, "--augment"), "--model piecewise"),
        (("study.csv", FORMULA, "--model=local", "--set=span=0.5", *BAYES), "'span' would be"),
        (("study.csv", FORMULA, "--model=hare", "--set=penalty=2", *BAYES), "'penalty' would be"),
        (("study.csv", FORMULA, "--out", "study.csv/results"), "Nothing was written"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(run, tmp_path, arguments, message):
    status, _, error = run("fit", *arguments)
    assert (status, error.count("Error"), message in error) == (2, 1, True)
    assert not (tmp_path / "bayes-ic-results").exists()


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        (("--strata", "g"), "strata", "g"),
        (("--strata", "g", "--strata=site"), "strata", ["g", "site"]),
        (("--varying", "x", "--varying", "g"), "varying", ["x", "g"]),
    ],
)
def test_repeated_flags_add_up(run, monkeypatch, flags, name, value):
    passed = {}

    def model(formula, data, **arguments):
        passed.update(arguments)
        raise ValueError("No need to fit.")

    monkeypatch.setitem(FAMILIES, "SplinePH", model)
    run("fit", "study.csv", FORMULA, *flags)
    assert passed == {name: value}


def test_as_text_reaches_each_table_that_has_the_column(run, monkeypatch):
    pd.DataFrame({"id": range(80), "time": 0, "z": 1}).to_csv("z.csv", index=False)
    bi.Parametric(FORMULA, mixed()).fit().save("fit.nc")
    passed = {}

    def read(path, **options):
        passed[path.name] = options.pop("as_text", "not given")
        return bi.read(path, **options)

    def passed_by(*arguments):
        passed.clear()
        run(*arguments)
        return passed

    monkeypatch.setattr("bayes_ic.cli.tables.read", read)
    fit, predict = ("fit", "study.csv", "no formula"), ("predict", "fit.nc", "study.csv")
    flags = [f"--as-text={name}" for name in ("id", "g", "z", "mistyped")]
    assert passed_by(*fit) == {"study.csv": "not given"}
    assert passed_by(*predict, *flags[:2]) == {"study.csv": ["id", "g"]}
    assert passed_by(*fit, *flags, "--paths=z.csv") == {
        "study.csv": ["id", "g", "mistyped"],
        "z.csv": ["id", "z"],
    }


def test_predict_takes_only_times_for_times(run):
    bi.Parametric(FORMULA, mixed()).fit().save("fit.nc")
    predict = "predict", "fit.nc", "study.csv", "--times"
    table = pd.read_csv(io.StringIO(run(*predict, "1", "2", "--times", "3")[1]))
    assert set(table["time"]) == {1, 2, 3}
    for flags, message in [
        (("1", "--level", "0.9", "0.95"), "--level takes one value"),
        (("1", "--given=0.1", "0.2"), "--given takes one value"),
        (("1", "--quantity=rmst", "--quantity=hazard"), "only once"),
        (("",), "takes numbers"),
    ]:
        status, out, error = run(*predict, *flags)
        assert (status, out, message in error) == (2, "", True)
    assert "--force has no effect" in run(*predict, "1", "--force")[2]


@pytest.mark.parametrize("resamples", [(), ("--n-boot=5",)])
def test_jobs_without_a_bootstrap_get_a_warning(run, resamples):
    status, _, error = run(
        "fit", "study.csv", FORMULA, *QUICK, "--no-checks", "--seed=1", "--jobs=1", *resamples
    )
    assert (status, "--jobs had no effect" in error) == (0, not resamples)


@pytest.mark.parametrize("force", [(), ("--force",)])
def test_a_file_that_appears_during_the_run_is_kept(run, tmp_path, monkeypatch, force):
    def rival(*arguments, **options):
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "posterior.nc").write_text("theirs")
        return b""

    monkeypatch.setattr(import_module("bayes_ic.cli.fit"), "report_bytes", rival)
    status, _, error = run("fit", "study.csv", FORMULA, *QUICK, "--out=out", *force)
    assert (status, "Something else changed" in error) == (2, True)
    assert [own.read_text() for own in (tmp_path / "out").iterdir()] == ["theirs"]


@pytest.mark.filterwarnings("default::bayes_ic.ConvergenceWarning")
def test_a_doubtful_fit_has_its_own_status(run, tmp_path):
    data = mixed(80)
    data.loc[data["g"] == "b", ["left", "right"]] = 3.0, INF
    data.to_csv("study.csv", index=False)
    status, out, error = run("fit", "study.csv", FORMULA, *QUICK)
    assert (status, "NOT CONVERGED" in out, "no finite estimate" in error) == (3, True, True)
    assert "do not rely on it" in (tmp_path / "bayes-ic-results/report.html").read_text()


def test_nothing_is_overwritten_unasked_or_half_written(run, tmp_path, monkeypatch):
    arguments = "fit", "study.csv", FORMULA, *QUICK
    assert [run(*arguments)[0], run(*arguments)[0], run(*arguments, "--force")[0]] == [0, 2, 0]
    before = {item: item.read_bytes() for item in (tmp_path / "bayes-ic-results").iterdir()}

    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr(import_module("bayes_ic.cli.fit"), "report_bytes", interrupt)
    assert run(*arguments, "--force", "--model", "cox")[0] == 130
    assert {item: item.read_bytes() for item in (tmp_path / "bayes-ic-results").iterdir()} == before


def test_users_text_stays_text(run, tmp_path):
    name, levels = "=<b>$\\x$", {"a": '=1+"2"', "b": "_<script>$\\y{$"}
    data = mixed(80).assign(g=lambda frame: frame["g"].map(levels)).rename(columns={"g": name})
    data.to_csv("study.csv", index=False)
    assert run("fit", "study.csv", f"Interval(left, right) ~ `{name}`", *QUICK)[0] == 0
    page, fit = (
        (tmp_path / "bayes-ic-results/report.html").read_text(),
        bi.load("bayes-ic-results/fit.nc"),
    )
    for text in (page, fit._repr_html_()):
        assert "&lt;script&gt;" in text
        assert "<script>" not in text
        assert "<b>" not in text
    assert pd.read_csv("bayes-ic-results/summary.csv")["term"][0].startswith("'=<b>")
    table = pd.read_csv(
        io.StringIO(run("predict", "bayes-ic-results/fit.nc", "study.csv", "--times", "1")[1])
    )
    assert set(table[f"'{name}"]) == {"'" + levels["a"], levels["b"]}
    ax = fit.plot()
    ax.figure.canvas.draw()
    assert [t.get_text().replace("\\$", "$") for t in ax.get_legend().get_texts()][:2] == [
        f"{name} = {v}" for v in levels.values()
    ]


@pytest.mark.parametrize("flag", ["--checks", "--no-checks"])
def test_the_report_has_the_checks_unless_they_are_declined(run, tmp_path, flag):
    status, _, _ = run(
        "fit", "study.csv", "Interval(left, right) ~ x", "--sampler=laplace", "--seed=1", flag
    )
    page = (tmp_path / "bayes-ic-results" / "report.html").read_text(encoding="utf-8")
    headings = "Against Turnbull", "Residuals", "Predictive check", "Sensitivity to the priors"
    assert status == 0
    assert [heading in page for heading in headings] == [flag == "--checks"] * 4
    assert (">Proportional hazards<" in page) == (flag == "--checks")


def test_visits_become_intervals_and_a_tested_fit(run):
    who = {"arm": ["active", "placebo"] * 60, "site": [*"abc"] * 40}
    study = {"baseline": processes.LAWS["well->ill"], "visits": [1, 2, 3, 4], "missed": 0.6}
    data, visits = bi.simulate(who, **study, records=True, random_seed=1)
    data[["id", *who]].to_csv("subjects.csv", index=False)
    visits.assign(result=visits["result"].map({0: "SD", 1: "PD"})).to_csv("scans.csv", index=False)
    status, out, _ = run("intervals", "scans.csv", "--subjects", "subjects.csv", "--positive", "PD")
    assert status == 0 and "120 subjects" in out and "no assessment" in out
    formula, flags = "Interval(left, right) ~ arm + site", ("--reference", "arm=placebo")
    status, out, _ = run(
        "fit", "intervals.csv", formula, *flags, "--test", "site", "--model", "cox", *QUICK
    )
    wanted = bi.CoxPH(formula, data, reference={"arm": "placebo"}).fit()
    assert status == 0 and f"{wanted.summary().loc['arm[T.active]', 'p']:.4f}" in out
    assert f"p = {wanted.test('site').p:.4g}" in out
    np.testing.assert_allclose(
        pd.read_csv("bayes-ic-results/summary.csv")["p"], wanted.summary()["p"]
    )


def test_a_model_names_the_flag_that_it_needs(run):
    status, _, error = run("fit", "study.csv", FORMULA, "--model", "illness-death")
    assert status == 2 and "needs --death" in error


def test_intervals_say_what_a_csv_file_would_change(run):
    pd.DataFrame({"id": [1, 2], "time": 3, "result": [0, 1], "her2": [*"+-"]}).to_csv(
        "v.csv", index=False
    )
    assert "changes 'her2'" in run("intervals", "v.csv")[2]
    assert run("intervals", "v.csv", "--out", "v.parquet")[::2] == (0, "")
    assert bi.read("v.parquet")["her2"].tolist() == [*"+-"]
