"""The reference manual: each public name's docstring is complete, and its examples run."""

import doctest
import inspect
import re
import subprocess
import sys
import typing
from functools import cached_property

import pandas as pd
import pytest
from numpydoc.docscrape import NumpyDocString

import bayes_ic as bi
from bayes_ic.checks.check import Check
from bayes_ic.checks.logrank import RankTest
from bayes_ic.checks.nested import RatioTest
from bayes_ic.families.hare.results import HareFit, HarePosterior
from bayes_ic.families.turnbull.results import TurnbullFit, TurnbullPosterior
from bayes_ic.pymc.law import EventLaw
from bayes_ic.results import docstrings
from bayes_ic.results.pooled_fit import PooledFit
from bayes_ic.results.pooled_posterior import PooledPosterior

#: Users get these from a function or a method, and never call their constructors.
RETURNED = (
    bi.Fit,
    bi.Posterior,
    HareFit,
    HarePosterior,
    PooledFit,
    PooledPosterior,
    TurnbullFit,
    TurnbullPosterior,
    Check,
    RankTest,
    RatioTest,
    EventLaw,
)


def own_members(kind):
    """A class's public methods and properties, except those that it has from another package."""
    for owner in kind.__mro__:
        if not owner.__module__.startswith("bayes_ic"):
            continue
        for name, member in vars(owner).items():
            if name.startswith("_") or member is not inspect.getattr_static(kind, name):
                continue
            if isinstance(member, classmethod | staticmethod):
                member = member.__func__
            if inspect.isfunction(member) or isinstance(member, property | cached_property):
                yield f"{owner.__name__}.{name}", member


def public_objects():
    """By name. A method that several classes inherit appears once."""
    found = {name: getattr(bi, name) for name in bi.__all__}
    found |= {f"datasets.{name}": getattr(bi.datasets, name) for name in bi.datasets.__all__}
    found |= {f"pymc.{name}": getattr(bi.pymc, name) for name in bi.pymc.__all__}
    found |= {kind.__name__: kind for kind in RETURNED}
    for kind in list(filter(inspect.isclass, found.values())):
        found.update(own_members(kind))
    return found


def is_built_by_users(value):
    return inspect.isclass(value) and value not in RETURNED and not issubclass(value, Exception)


def arguments(value):
    """The names that a caller can pass. ``**options: Unpack[Options]`` stands for its keys."""
    names = set()
    for name, parameter in inspect.signature(value).parameters.items():
        if typing.get_origin(parameter.annotation) is typing.Unpack:
            (keys,) = typing.get_args(parameter.annotation)
            names |= keys.__required_keys__ | keys.__optional_keys__
        elif name not in ("self", "cls"):
            names.add(name)
    return names


def sections(value):
    return NumpyDocString(inspect.getdoc(value) or "")


PUBLIC = public_objects()
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
CALLED = FUNCTIONS + [name for name, value in PUBLIC.items() if is_built_by_users(value)]
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (inspect.getdoc(value) or "")]


def test_the_walk_reaches_every_kind_of_name():
    reached = {"simulate", "datasets.load", "SplinePH", "Check.plot", "Fit.aic", "Posterior.idata"}
    assert reached <= PUBLIC.keys()
    assert bi.Fit.survival in PUBLIC.values()
    assert {"times", "given", "frailty"} <= arguments(bi.Fit.survival)


@pytest.mark.parametrize("name", PUBLIC)
def test_there_is_a_docstring_with_its_shared_text_filled_in(name):
    text = inspect.getdoc(PUBLIC[name])
    assert text
    assert not re.findall(r"^ *\$\w+$", text, re.MULTILINE)


@pytest.mark.parametrize("name", CALLED)
def test_every_argument_is_described(name):
    parsed = sections(PUBLIC[name])
    described = set()
    for entry in parsed["Parameters"] + parsed["Other Parameters"]:
        assert entry.desc, f"{entry.name} has no description"
        described |= {word.strip(" *\\") for word in entry.name.split(",")}
    assert arguments(PUBLIC[name]) - described == set()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_comes_back_is_described(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation in (None, "None")
    assert returns_nothing or sections(PUBLIC[name])["Returns"]


@pytest.mark.parametrize("name", CALLED)
def test_there_is_an_example(name):
    assert ">>>" in "".join(sections(PUBLIC[name])["Examples"])


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_examples_print_what_they_show(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    # Otherwise pandas fits its tables to the terminal in which the tests run.
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        outcome = runner.run(examples, out=report.append)
    assert not outcome.failed, "".join(report)


def test_shared_text_is_skipped_when_python_drops_docstrings(tmp_path):
    # The module is run alone, since under -OO every library would be compiled afresh.
    script = tmp_path / "optimised.py"
    script.write_text(
        inspect.getsource(docstrings)
        + '\n@with_shared_text\ndef predict():\n    """$level"""\n\nprint(predict.__doc__)\n'
    )
    ran = subprocess.run([sys.executable, "-OO", script], capture_output=True, text=True)
    assert ran.stdout.strip() == "None", ran.stderr
