"""Keeping machine code on disk, in such a way that a fault of the disk costs only time.

Left to itself, Numba fails if it has nowhere to write or a write fails, and runs whatever it finds
in a damaged file.
"""

import atexit
import functools
import hashlib
import os
import pickle
import shlex
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core import caching, serialize

from bayes_ic import files

_NUMBAS_FILES = caching.IndexDataCacheFile


def jit(**options: Any) -> Any:
    """The decorator of every kernel: ``numba.njit`` with these options, and a checked cache."""
    options["no_cfunc_wrapper"] = True  # no kernel is called from C

    def kernel(function: Callable[..., Any]) -> Any:
        try:
            with checked_caches():
                return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder that can take the code
            return numba.njit(**options)(function)

    return kernel


class LightKernel:
    """A kernel that Python runs on small arrays, until that has cost what loading it would.

    It may use only arithmetic that Python does to the same bits: no exp, no log and no fast math.
    """

    #: The longest array for Python, and the seconds that it gets.
    SMALL, ALLOWED = 1000, 0.01

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._spent = function, 0.0
        self._compiled = jit(nogil=True, error_model="numpy")(function)
        self._numba_type_ = numba.typeof(self._compiled)  # for the kernels that call it
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any) -> Any:
        if self._spent >= self.ALLOWED or max(map(np.size, arguments)) > self.SMALL:
            return self._compiled(*arguments)
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            found = self._function(*arguments)
        self._spent += time.perf_counter() - began
        return found


@contextmanager
def checked_caches() -> Iterator[None]:
    """Give checked files to the cached functions defined in the block, PyTensor's included.

    Numba has no setting for the class of its files, so that is exchanged for a while.
    """
    caching.IndexDataCacheFile = _CheckedFiles
    try:
        yield
    finally:
        caching.IndexDataCacheFile = _NUMBAS_FILES


class _CheckedFiles:
    """A function's machine code: a file for each signature, which begins with its checksum."""

    def __init__(self, cache_path: files.PathLike, filename_base: str, source_stamp: Any) -> None:
        self._folder, self._name = Path(cache_path), filename_base
        self._origin = repr((numba.__version__, source_stamp)).encode()

    def load(self, key: Any) -> Any:
        """The code, or None if it is absent, damaged, or made from another source."""
        try:
            checksum, _, payload = self._path(key).read_bytes().partition(b"\n")
        except OSError:
            return None
        if checksum != self._checksum(payload):
            return None
        stored_key, code = pickle.loads(payload)
        return code if stored_key == key else None

    def save(self, key: Any, code: Any) -> None:
        payload = serialize.dumps((key, code))
        with suppress(OSError):
            files.write(self._path(key), self._checksum(payload) + b"\n" + payload)

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()
        return self._folder / f"{self._name}.{digest[:12]}.code"

    def _checksum(self, payload: bytes) -> bytes:
        return hashlib.sha256(self._origin + payload).hexdigest().encode()


def _lend_pytensor_a_folder() -> None:
    """PyTensor cannot be imported unless it can write. In a read-only home, send it elsewhere."""
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    settings = os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep)
    chosen = flags
    for name in settings:
        with suppress(OSError):
            chosen += Path(os.path.expanduser(name)).read_text(errors="replace")
    if "base_compiledir" in chosen or os.name == "nt":  # on Windows it does not use the home
        return
    try:
        files.check_writable(Path(os.path.expanduser("~/.pytensor")))
    except OSError:
        folder = Path(tempfile.gettempdir(), f"bayes_ic-{uuid.uuid4().hex}")
        os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={shlex.quote(str(folder))},{flags}"
        atexit.register(shutil.rmtree, folder, ignore_errors=True)


# PyTensor reads its settings once, when it is first imported. Without any temporary folder only
# PyMC is out of reach, and PyTensor says why.
with suppress(FileNotFoundError):
    _lend_pytensor_a_folder()
