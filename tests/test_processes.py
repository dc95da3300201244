"""Pickling, joblib's backends, Ctrl-C, failed and killed writes, and caches that cannot be used."""

import errno
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import joblib
import numpy as np
import pytest

import bayes_ic as bi
from bayes_ic import files
from bayes_ic.progress import waiting
from tests import saved
from tests.support import FAMILIES, draw, in_ci, mixed, quietly

pytestmark = pytest.mark.skipif(os.name != "posix", reason="Uses POSIX signals and limits")

FORMULA = "Interval(left, right) ~ x + g"
COMMAND = [sys.executable, "-c", "from bayes_ic.cli import main; main()"]
FIT = [*COMMAND, "fit", "study.csv", FORMULA, "--model=parametric", "--inference=frequentist"]
QUIET = {"BAYES_IC_PROGRESS": "0"}


def python(code, *arguments, **options):
    command = [sys.executable, "-c", code, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=280, **options)


def contents(folder):
    return {str(own.relative_to(folder)): own.read_bytes() for own in folder.rglob("*")}


# Pickling


def copied(thing):
    return pickle.loads(pickle.dumps(thing))


def small_model(family):
    own = {"HARE": {"max_terms": 5}, "LocalLikelihoodPH": {"grid": 21}}.get(family, {})
    formula = FORMULA.replace("x + ", "") if family == "Turnbull" else FORMULA
    return FAMILIES[family](formula, mixed(60), **own)


def assert_result_pickles(result):
    fresh, wanted = copied(result), saved.answers(result)
    text = repr(result)
    for copy in (fresh, copied(result)):  # before and after it has worked anything out
        np.testing.assert_array_equal(saved.answers(copy), wanted)
        assert repr(copy) == text


def test_a_cox_fit_and_a_sampled_model_pickle():
    assert_result_pickles(small_model("CoxPH").fit())
    model = bi.Parametric(FORMULA, mixed(), priors={"x": bi.Prior("Normal", sigma=0.1)})
    wanted = draw(model, method="laplace").summary()
    assert draw(copied(model), method="laplace").summary().equals(wanted)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_model_and_result_pickles_at_every_stage(family):
    def run(model):
        resamples = {"n_boot": 5} if family == "LocalLikelihoodPH" else {}
        fit = quietly(model.fit, random_seed=1, **resamples)
        return fit, quietly(draw, model, draws=10, chains=2, target_accept=0.8)

    model = small_model(family)
    unused, results = copied(model), run(model)
    for result in results:
        assert_result_pickles(result)
    tree = results[1].idata
    assert copied(results[1]).idata.identical(tree)
    for copy in (unused, copied(model)):
        for found, wanted in zip(run(copy), results, strict=True):
            np.testing.assert_array_equal(saved.answers(found), saved.answers(wanted))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "method"), [(name, own) for name in FAMILIES for own in FAMILIES[name].methods[1:]]
)
def test_the_fits_of_the_other_estimators_pickle(family, method):
    data, terms = mixed(60), "g" if family == "Turnbull" else "x"
    if method in ("rank", "ritov", "poisson"):
        data = data.assign(left=data["right"].where(np.isfinite(data["right"]), data["left"]))
    elif method == "li-pu":
        data = data[(data["left"] > 0) & np.isfinite(data["right"])]
    model = FAMILIES[family](f"Interval(left, right) ~ {terms}", data)
    assert_result_pickles(quietly(model.fit, method, random_seed=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", sorted(saved.FIXTURES.glob("format-*/*.nc")), ids=lambda path: path.stem
)
def test_loaded_results_pickle(path):
    assert_result_pickles(bi.load(path))


# joblib's backends. Dask is in test_cluster.py.


def resampled(families):
    fits = [quietly(small_model(name).fit, n_boot=6, random_seed=3) for name in families]
    test = bi.logrank_test("Interval(left, right) ~ site", mixed(), permutations=199, random_seed=3)
    return [saved.answers(fit) for fit in fits], test.p


@pytest.mark.parametrize(
    "families",
    [pytest.param(["CoxPH"], id="one"), pytest.param(FAMILIES, id="all", marks=pytest.mark.slow)],
)
@pytest.mark.parametrize("backend", ["sequential", "threading", "multiprocessing", "loky"])
def test_every_backend_gives_the_same_numbers(backend, families):
    wanted = resampled(families)
    with joblib.parallel_config(backend=backend, n_jobs=2):
        np.testing.assert_equal(resampled(families), wanted)


# Ctrl-C


@pytest.fixture
def keyboard():
    """Python's usual handler, which a process started in the background does not have."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def assert_interrupted(work, delay):
    """Press Ctrl-C during endless repeats of the work."""
    press = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        press.start()
        while press.is_alive():
            work()
        time.sleep(0.5)


def test_ctrl_c_in_a_kernel_is_a_keyboard_interrupt(keyboard):
    model = bi.SplinePH(FORMULA, mixed(10_000))
    wanted = model.fit().summary()
    for delay in np.linspace(0.01, 0.2, 30):
        assert_interrupted(model.fit, delay)
    assert model.fit().summary().equals(wanted)


def test_an_interrupt_that_a_library_drops_is_raised_again_but_spares_the_clean_up(keyboard):
    steps = []
    with pytest.raises(KeyboardInterrupt), waiting("", False):
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            steps.append("dropped")
        try:
            for _ in range(500):
                time.sleep(0.01)
            steps.append("went on")
        finally:
            time.sleep(0.3)
            steps.append("cleaned up")
    assert steps == ["dropped", "cleaned up"]


def test_a_programs_own_handler_still_decides(keyboard):
    heard = []
    signal.signal(signal.SIGINT, lambda number, frame: heard.append(number))
    with waiting("", False):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.2)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    assert heard == [signal.SIGINT]


@pytest.mark.slow
@pytest.mark.parametrize("augment", in_ci([False, True], False))
def test_ctrl_c_in_the_sampler_returns_no_posterior(keyboard, augment):
    model = bi.PiecewisePH(FORMULA, mixed(60))
    options = {"chains": 1, "tune": 20, "augment": augment}
    start = quietly(draw, model, draws=10, **options)
    for delay in (0.1, 1.0, 4.0):
        press = threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            press.start()
            draw(model, draws=500_000, **options)
    assert quietly(draw, model, draws=10, **options).coef.equals(start.coef)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A folder with a data file, in which commands run."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("BAYES_IC_PROGRESS", "0")
    mixed(80).to_csv("study.csv", index=False)
    return tmp_path


@pytest.fixture
def start(study, keyboard):
    """Start a command in a process group of its own, and wait until it has read its data."""
    started = []

    def command(*flags):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        started.append(process := subprocess.Popen([*FIT, *flags], process_group=0, **pipes))
        assert process.stdout.readline().startswith("Read 80 rows")
        return process

    yield command
    for process in started:
        process.kill()
        process.wait()


@pytest.mark.slow
@pytest.mark.parametrize(("jobs", "delay"), [(1, 0.5), (2, 0.5), (2, 1.0), (2, 6.0), (None, 2.0)])
def test_ctrl_c_ends_the_command_with_one_line(start, study, monkeypatch, jobs, delay):
    if jobs is None:  # it lands while kernels are compiled
        monkeypatch.setenv("NUMBA_CACHE_DIR", str(study / "cache"))
    process = start("--n-boot=1000000", f"--jobs={jobs or 1}", "--out=out")
    time.sleep(delay)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does, to the workers too
    assert (process.communicate(timeout=60)[1], process.returncode) == ("Interrupted.\n", 130)
    assert not (study / "out").exists()


# Writing


@pytest.fixture(params=["unnamed", "hidden"])
def drafts(request, monkeypatch):
    """Linux's way of making a draft, and that of other systems."""
    if request.param == "hidden":
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)


def test_a_replaced_file_keeps_its_permissions_and_its_links(tmp_path, drafts):
    files.write(tmp_path / "a", b"old")
    (tmp_path / "a").chmod(0o600)
    (tmp_path / "link").symlink_to("a")
    files.write(tmp_path / "link", b"new")
    assert contents(tmp_path) == {"a": b"new", "link": b"new"}
    files.write_together(tmp_path, {"a": b"newer"}, replacing=["a"])
    assert contents(tmp_path) == {"a": b"newer", "link": b"newer"}
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    reader = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    files.write(tmp_path / "pipe", b"rows")
    with open(reader, "rb") as pipe:
        assert pipe.read() == b"rows"


def test_files_arrive_together_or_not_at_all(tmp_path, drafts):
    files.write_together(tmp_path, {"a": b"old", "b": b"old", "c": b"theirs"}, replacing=[])
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="Nothing was written"):
        files.write_together(tmp_path, {"a": b"new", "d": b"new", "c": b"new"}, ["a", "b"])
    assert contents(tmp_path) == before
    files.write_together(tmp_path, {"a": b"new"}, ["a", "b"])
    assert contents(tmp_path) == {"a": b"new", "c": b"theirs"}


def test_a_full_disk_gives_one_error_and_leaves_nothing(tmp_path, drafts, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / "a").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"Nothing was written to '.*a': No space left") as raised:
        files.write(tmp_path / "a", b"new")
    with pytest.raises(OSError, match="No space left"):
        files.write_together(tmp_path / "new" / "folder", {"b": b"new"}, [])
    assert (raised.value.errno, contents(tmp_path)) == (errno.ENOSPC, {"a": b"old"})


KILLED_WRITE = """
import os, sys, bayes_ic as bi
number, drafts = int(sys.argv[1]), sys.argv[2]
fit = bi.load("fit.nc")
if drafts == "hidden":
    vars(os).pop("O_TMPFILE", None)
os.fsync = lambda descriptor: os.kill(os.getpid(), number)
fit.save("out/fit.nc")
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "drafts"),
    [(signal.SIGTERM, "unnamed"), (signal.SIGKILL, "unnamed"), (signal.SIGTERM, "hidden")],
)
def test_a_killed_write_leaves_one_whole_file(study, number, drafts):
    if drafts == "unnamed" and not hasattr(os, "O_TMPFILE"):
        pytest.skip("Only Linux has files without a name")
    fit = bi.Parametric(FORMULA, mixed()).fit()
    fit.save("fit.nc")
    files.write_together(study / "out", {"fit.nc": b"old"}, [])
    assert python(KILLED_WRITE, int(number), drafts).returncode == -number
    if drafts == "unnamed":
        assert contents(study / "out") == {"fit.nc": b"old"}
    else:  # the signal had to wait for the write
        assert os.listdir("out") == ["fit.nc"]
        assert bi.load("out/fit.nc").summary().equals(fit.summary())


@pytest.mark.slow
def test_a_limit_on_file_size_gives_one_message(study, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(study / "cache"))  # these writes fail too
    files.write_together(study / "out", {"fit.nc": b"old"}, [])
    limited = ["sh", "-c", 'ulimit -f 8; exec "$@"', "sh"]
    flags = "--out=out", "--force", "--no-checks"
    done = subprocess.run([*limited, *FIT, *flags], capture_output=True, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "Nothing was written to 'out': File too large" in done.stderr
    assert contents(study / "out") == {"fit.nc": b"old"}


@pytest.mark.slow
def test_a_closed_pipe_does_not_stop_the_command(study):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer) as closed:
        done = subprocess.run([*FIT, "--no-checks", "--jobs=1"], stdout=closed, stderr=closed)
        assert done.returncode == 0
        predict = [*COMMAND, "predict", "bayes-ic-results/fit.nc", "study.csv", "--times=1"]
        done = subprocess.run(predict, stdout=closed, stderr=subprocess.PIPE)
        assert (done.returncode, done.stderr) == (0, b"")


@pytest.mark.slow
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="Needs /dev/full")
@pytest.mark.parametrize("command", [FIT, [*COMMAND, "--help"]], ids=["fit", "help"])
def test_full_standard_output_gives_one_message(study, command):
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, len(done.stderr.splitlines())) == (2, 1)
    assert "No space left" in done.stderr


@pytest.mark.slow
def test_a_second_command_is_refused_until_the_first_has_ended(start, study):
    first = start("--n-boot=1000000", "--out=out")
    second = [*FIT, "--no-checks", "--force", f"--out={study / 'out'}"]
    refused = subprocess.run(second, capture_output=True, text=True)
    assert (refused.returncode, "Another command is writing" in refused.stderr) == (2, True)
    first.kill()
    first.wait()
    assert subprocess.run(second, capture_output=True).returncode == 0
    assert set(os.listdir("out")) == {"summary.csv", "fit.nc", "report.html"}


# Caches

ANALYSIS = """
import json, bayes_ic as bi
model = bi.Parametric("Interval(left, right) ~ treatment", bi.datasets.load("cosmesis"))
results = model.fit(), model.sample(random_seed=1)
print(json.dumps([bi.__file__, *(result.coef.iloc[0] for result in results)]))
"""
KERNEL = """
from bayes_ic.numerics.caching import jit

@jit()
def shifted(x):
    return x + 1.25

print(shifted(1.0), sum(shifted.stats.cache_hits.values()))
"""


def with_home(home, **more):
    """An environment whose caches all lie under this home."""
    cached = ("NUMBA_", "PYTENSOR", "XDG_", "MPLCONFIGDIR")
    kept = {name: value for name, value in os.environ.items() if not name.startswith(cached)}
    return kept | QUIET | {"HOME": str(home)} | more


def analyse(**options):
    """Fit and sample in a new process, check the answers, and return where the package was."""
    done = python(ANALYSIS, **options)
    assert done.returncode == 0, done.stderr
    source, estimate, mean = json.loads(done.stdout)
    model = bi.Parametric("Interval(left, right) ~ treatment", bi.datasets.load("cosmesis"))
    fit = model.fit().summary().iloc[0]
    assert estimate == pytest.approx(fit["estimate"], rel=1e-9)
    assert mean == pytest.approx(fit["estimate"], abs=fit["se"] / 2)
    return Path(source)


@pytest.mark.slow
def test_code_that_is_damaged_but_would_run_is_compiled_anew(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)

    def run():
        return python("import kernel", cwd=tmp_path, env=with_home(tmp_path)).stdout.split()

    assert run() == ["2.25", "0"]
    (cached,) = tmp_path.glob("__pycache__/*.code")
    constant, other = np.float64(1.25).tobytes(), np.float64(7).tobytes()
    assert constant in cached.read_bytes()
    cached.write_bytes(cached.read_bytes().replace(constant, other))
    assert run() == ["2.25", "0"]
    assert run() == ["2.25", "1"]


@pytest.mark.exhaustive
def test_truncated_caches_are_compiled_anew(tmp_path):
    environment = with_home(tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "kernels"))
    analyse(env=environment)
    cached = [own for own in (tmp_path / "kernels").rglob("*") if own.is_file()]
    assert cached
    for path in cached:
        os.truncate(path, path.stat().st_size // 2)
    analyse(env=environment)


@pytest.mark.slow
def test_a_read_only_install_and_home_work(tmp_path):
    """Permissions do not stop root, so a file stands wherever a folder would be made."""
    package, temporary = tmp_path / "site" / "bayes_ic", tmp_path / "temporary"
    shutil.copytree(Path(bi.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(package.rglob("__init__.py")):
        source.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    temporary.mkdir()
    environment = with_home(tmp_path / "home", TMPDIR=str(temporary))
    assert analyse(cwd=package.parent, env=environment).parent == package
    assert not list(temporary.glob("bayes_ic*"))
