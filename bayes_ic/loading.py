"""Opening saved results."""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_ic.data.observations import Roles
from bayes_ic.data.paths import Paths
from bayes_ic.data.portable import check_portable
from bayes_ic.data.validation import observe
from bayes_ic.errors import DataError, DataWarning
from bayes_ic.families.aft.equations import ResidualErrors
from bayes_ic.families.aft.mixture import MixtureCurves
from bayes_ic.families.cox_em import ImputationErrors
from bayes_ic.families.gridded import GriddedCurves
from bayes_ic.families.hare.basis import Basis, Factor, HareCurves, Variable
from bayes_ic.families.hare.results import HareFit, HarePosterior
from bayes_ic.families.hare.rivals import RivalErrors
from bayes_ic.families.hare.search import Step
from bayes_ic.families.increments import MassCurves
from bayes_ic.families.odds.shen import ShenCurves
from bayes_ic.families.odds.sieve import SieveCurves
from bayes_ic.families.parametric import ParametricCurves
from bayes_ic.families.stepwise import InformationErrors
from bayes_ic.families.tensor import VaryingCurves
from bayes_ic.families.turnbull import TurnbullFit, TurnbullPosterior
from bayes_ic.files import PathLike
from bayes_ic.inference.newton import Maximum
from bayes_ic.inference.sampled import Sampled
from bayes_ic.kernels.jet import Derivatives
from bayes_ic.kernels.loglinear import Grid
from bayes_ic.kernels.step_system import System
from bayes_ic.kernels.tensor import TimeBasis
from bayes_ic.progress import waiting
from bayes_ic.results import storage
from bayes_ic.results.codec import Decoder
from bayes_ic.results.curves import Linear
from bayes_ic.results.fit import Fit
from bayes_ic.results.posterior import Posterior
from bayes_ic.results.result import Description, Layout, Result
from bayes_ic.results.steps import StepCurves
from bayes_ic.results.uncertainty import Draws, Normal, Point


def _system(**fields: Any) -> System:
    """Compiled code trusts these indexes, so those from a file are checked first."""
    system = System(**fields)
    for ends in (system.low, system.high):
        if (
            ends.shape != system.weight.shape
            or not ((ends >= 0) & (ends < len(system.anchor))).all()
        ):
            raise ValueError("an index is out of range")
    return system


# These classes' names and fields are the file format. To change one, raise storage.FORMAT and
# convert the older manifests here; tests/fixtures holds a file of each kind for each format.
_RESULTS = Fit, Posterior, TurnbullFit, TurnbullPosterior, HareFit, HarePosterior
_CURVES = (
    GriddedCurves,
    MassCurves,
    ParametricCurves,
    StepCurves,
    SieveCurves,
    ShenCurves,
    MixtureCurves,
    VaryingCurves,
    HareCurves,
)
_ERRORS = Point, Normal, Draws, InformationErrors, ImputationErrors, ResidualErrors, RivalErrors
_PARTS = (
    Roles,
    Description,
    Layout,
    Linear,
    Sampled,
    Grid,
    TimeBasis,
    Basis,
    Variable,
    Factor,
    Step,
    Maximum,
    Derivatives,
)
_CLASSES: dict[str, Any] = {kind.__name__: kind for kind in (*_CURVES, *_ERRORS, *_PARTS)}
_CLASSES["System"] = _system


def _contents(path: Path) -> list[Any]:
    import xarray as xr

    foreign = f"{path.name!r} is not a result saved by bayes_ic"
    with path.open("rb") as file:
        if file.read(8) != b"\x89HDF\r\n\x1a\n":
            raise DataError(f"{foreign}. For a table of data, use bi.read.")
    with xr.open_dataset(path, engine="h5netcdf") as root:
        marks = dict(root.attrs)
    if "bayes_ic_format" not in marks:
        raise DataError(f"{foreign}, though it is a netCDF file.")
    if marks["bayes_ic_format"] > storage.FORMAT:
        raise DataError(
            f"{path.name!r} has format {marks['bayes_ic_format']}, from a newer bayes_ic; this "
            f"version reads up to format {storage.FORMAT}. Upgrade bayes_ic."
        )
    with xr.open_dataset(path, group=storage.GROUP, engine="h5netcdf", decode_cf=False) as group:
        names = ["manifest", *(f"array_{at}" for at in range(len(group.data_vars) - 1))]
        arrays = [group[name].to_numpy() for name in names]
    if storage.checksum(arrays) != marks["bayes_ic_checksum"]:
        raise ValueError("its checksum does not match")
    return arrays


@waiting("Loading the result")
def load(path: PathLike) -> Result:
    """Open a file written by a result's ``save``. No code from the file is ever run."""
    if not (path := Path(path)).is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        text, *arrays = _contents(path)
        manifest, decode = json.loads(text.tobytes()), Decoder(arrays, _CLASSES)
        stored, paths = decode.fields(manifest["data"]), decode(manifest["paths"])
        check_portable(stored["roles"].formula, [])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # these are kept among the notes
            data = observe(stored["roles"], stored["source"], {}, paths and Paths(**paths))
        kind = {kind.__name__: kind for kind in _RESULTS}[manifest["kind"]]
        return kind(_data=replace(data, notes=stored["notes"]), **decode.fields(manifest["result"]))
    except (DataError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise DataError(
            f"{path.name!r} is truncated or damaged ({error}). Copy or save it again."
        ) from error
