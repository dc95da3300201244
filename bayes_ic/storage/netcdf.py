"""A result as one netCDF file, and back. docs/files.md describes the format."""

import hashlib
import json
import platform
import re
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bayes_ic.arrays import Array
from bayes_ic.errors import DataError
from bayes_ic.progress import waiting
from bayes_ic.storage.codec import Decoder, Encoder, as_plain

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 2
GROUP = "bayes_ic"
#: The most by which deflate can shrink anything.
_COMPRESSION = 1032


@cache
def versions() -> dict[str, str]:
    """The software behind a result, found without importing it."""
    names = "bayes-ic", "pymc", "nutpie", "arviz", "numpy", "scipy", "numba", "pandas", "formulaic"
    return {"Python": platform.python_version()} | {name: version(name) for name in names}


def checksum(arrays: list[Array]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, array.dtype.newbyteorder("<")).data)
    return digest.hexdigest()


@waiting("Saving the result")
def netcdf_bytes(result: Any, tree: "xr.DataTree | None") -> bytes:
    """``tree`` has any groups for ArviZ.

    The file is made in memory, because HDF5 can crash when a write to disk fails.
    """
    import xarray as xr

    encode = Encoder()
    manifest = {"result": encode(as_plain(result))}
    text = np.frombuffer(json.dumps(manifest).encode(), dtype=np.uint8)
    flat = [
        text,
        *(
            array.ravel().astype(np.int8) if array.dtype == bool else array.ravel()
            for array in encode.arrays
        ),
    ]
    names = ["manifest", *(f"array_{at}" for at in range(len(encode.arrays)))]
    tree = xr.DataTree() if tree is None else tree
    tree[GROUP] = xr.Dataset(
        {name: (f"{name}_size", own) for name, own in zip(names, flat, strict=True)}
    )
    tree.attrs = {"bayes_ic_format": FORMAT, "bayes_ic_checksum": checksum(flat)}
    packed: dict[str, Any] = {
        name: {"zlib": True, "complevel": 1}
        for name, own in zip(names, flat, strict=True)
        # Measurements and draws hardly shrink, and trying takes longer than all the rest.
        if own.size > 256 and (own.dtype.kind != "f" or np.count_nonzero(own) < own.size / 2)
    }
    return bytes(tree.to_netcdf(engine="h5netcdf", encoding={f"/{GROUP}": packed}))


def _contents(path: Path) -> tuple[int, list[Array]]:
    """The file's format, and its manifest followed by the arrays that the manifest points to."""
    import h5py

    foreign = f"{path.name!r} is not a result saved by bayes_ic"
    with path.open("rb") as start:
        if start.read(8) != b"\x89HDF\r\n\x1a\n":
            raise DataError(f"{foreign}. For a table of data, use bi.read.")
    # Given an open file rather than a name, HDF5 cannot follow links to other files.
    with path.open("rb") as stream, h5py.File(stream) as file:
        if "bayes_ic_format" not in file.attrs:
            raise DataError(f"{foreign}, though it is a netCDF file.")
        if (number := int(np.asarray(file.attrs["bayes_ic_format"]).item())) > FORMAT:
            raise DataError(
                f"{path.name!r} has format {number}, from a newer bayes_ic; this "
                f"version reads up to format {FORMAT}. Upgrade bayes_ic."
            )
        group = file[GROUP]
        count = sum(re.fullmatch(r"array_\d+", name) is not None for name in group)
        stored = [group[name] for name in ("manifest", *(f"array_{at}" for at in range(count)))]
        if any(own.ndim != 1 or own.dtype.kind not in "iuf" or own.external for own in stored):
            raise ValueError("it holds something other than lists of numbers")
        sizes = (own.dtype.itemsize * max(own.size, *(own.chunks or [0])) for own in stored)
        if sum(sizes) > _COMPRESSION * path.stat().st_size:
            raise ValueError("it claims more numbers than it has room for")
        arrays, expected = [own[...] for own in stored], file.attrs["bayes_ic_checksum"]
    if checksum(arrays) != expected:
        raise ValueError("its checksum does not match")
    return number, arrays


def read_plain(path: Path) -> tuple[int, dict[str, Any]]:
    """The file's format, and its contents as plain data in that format."""
    number, (text, *arrays) = _contents(path)
    manifest, decode = json.loads(text.tobytes()), Decoder(arrays)
    if number == 1:  # these two were bare, and not marked as dicts
        manifest |= {name: ["dict", manifest[name]] for name in ("result", "data")}
    return number, decode.fields(manifest)
