"""The promises of the design: subclasses work, files know no class, fast paths change nothing."""

import ast
import io
import json
import shutil
import subprocess
import sys
import tokenize
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import bayes_ic as bi
from bayes_ic.likelihood import fused
from bayes_ic.likelihood.likelihood import general_objective
from bayes_ic.records import BY_TAG
from tests import saved
from tests.support import FAMILIES, mixed

PACKAGE = Path(bi.__file__).parent
ONE = "Interval(left, right) ~ "


def class_names():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in PACKAGE.rglob("*.py"))
    return [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]


def renamed(source, names):
    """The source with these names changed, but for other packages' classes of the same names."""
    foreign = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import | ast.ImportFrom) and "bayes_ic" not in ast.unparse(node):
            foreign |= {alias.asname or alias.name for alias in node.names}
    lines = source.splitlines(keepends=True)
    tokens = list(tokenize.generate_tokens(io.StringIO(source).readline))
    for at, token in reversed(list(enumerate(tokens))):
        owner = tokens[at - 2] if tokens[at - 1].string == "." else token
        if token.type == tokenize.NAME and token.string in names and owner.string not in foreign:
            row, column = token.end
            lines[row - 1] = lines[row - 1][:column] + "Renamed" + lines[row - 1][column:]
    return "".join(lines)


def test_no_two_classes_share_a_name():
    assert [name for name, count in Counter(class_names()).items() if count > 1] == []


def test_the_records_are_those_of_the_saved_format():
    """A failure means that the format has changed: see "Saved files" in docs/development.md."""
    expected = json.loads((saved.FIXTURES / "records.json").read_text())
    assert {tag: sorted(record.fields) for tag, record in BY_TAG.items()} == expected


@pytest.mark.slow
def test_files_open_after_every_internal_class_is_renamed(tmp_path):
    internal = set(class_names()) - set(bi.__all__)
    root = shutil.copytree(PACKAGE, tmp_path / "bayes_ic", ignore=lambda *_: ["__pycache__"])
    for path in root.rglob("*.py"):
        path.write_text(renamed(path.read_text(encoding="utf-8"), internal), encoding="utf-8")
    expected = {}
    for old in (saved.FIXTURES / "format-1").glob("*.nc"):
        bi.load(old).save(new := tmp_path / old.name)
        expected |= dict.fromkeys([str(old), str(new)], saved.answers(bi.load(old)))
    code = (
        f"import json, sys, bayes_ic as bi; sys.path.append({str(PACKAGE.parent)!r});"
        "from bayes_ic.data.rows import RowsRenamed; from tests.saved import answers;"
        "print(json.dumps([answers(bi.load(path)) for path in sys.argv[1:]]))"
    )
    command = [sys.executable, "-c", code, *expected]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for found, wanted in zip(json.loads(done.stdout), expected.values(), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_users_subclass_works_in_checks_reports_and_files(name, tmp_path):
    class Ours(FAMILIES[name]):
        def __init__(self, terms):
            super().__init__(ONE + terms, mixed())

    options = {"se": "none"} if name == "LocalLikelihoodPH" else {}
    terms = "g" if name == "Turnbull" else "x + g"
    fit, usual = Ours(terms).fit(**options), FAMILIES[name](ONE + terms, mixed()).fit(**options)
    assert "Ours" not in FAMILIES
    assert bi.check_survival(fit).equals(bi.check_survival(usual))
    bi.report(fit, tmp_path / "report.html")
    assert Ours._family.sentence in (tmp_path / "report.html").read_text(encoding="utf-8")
    fit.save(tmp_path / "fit.nc")
    loaded = bi.load(tmp_path / "fit.nc")
    assert (type(loaded), repr(loaded)) == (type(usual), repr(usual))
    if name in ("Parametric", "CoxPH", "SplinePH"):
        smaller = FAMILIES[name](ONE + "x", mixed()).fit()
        tests = [bi.likelihood_ratio_test(smaller, larger) for larger in (loaded, usual)]
        assert tests[0].p == tests[1].p


@pytest.mark.parametrize(
    ("family", "own"),
    [
        (bi.SplinePH, {"strata": "site"}),
        (bi.PiecewisePH, {"strata": "site"}),
        (bi.CoxPH, {}),
        *(
            (bi.Parametric, {"dist": d})
            for d in ("exponential", "weibull", "lognormal", "loglogistic")
        ),
    ],
)
def test_a_fused_kernel_gives_what_the_general_route_gives(family, own):
    data = mixed(late=True)
    data.loc[0, ["left", "right"]] = 1.0, 1 + 1e-9
    target = family(ONE + "x + g", data, entry="entry", **own)._setup.log_posterior
    theta = target.start + np.random.default_rng(0).normal(0, 0.3, len(target.start))
    quick = fused.objective(target.regression, target.rows)(theta)
    general = general_objective(target.regression, target.rows)(theta)
    for found, wanted in zip(quick, general, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-9)
