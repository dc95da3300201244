"""Opening saved results."""

import warnings
from dataclasses import replace
from pathlib import Path

from bayes_ic.engine.verdicts import unsound
from bayes_ic.errors import ConvergenceWarning, DataError, DataWarning, warn
from bayes_ic.files import PathLike
from bayes_ic.progress import waiting
from bayes_ic.results.docstrings import with_shared_text
from bayes_ic.results.fit import Fit
from bayes_ic.results.result import Result
from bayes_ic.storage.codec import built
from bayes_ic.storage.format_1 import upgraded
from bayes_ic.storage.format_1_faults import OUTDATED, refit_advice
from bayes_ic.storage.netcdf import read_plain


def _decoded(path: Path) -> Result:
    file_format, contents = read_plain(path)
    result = built(upgraded(contents) if file_format == 1 else contents["result"])
    if not isinstance(result, Result):
        raise ValueError("it holds no result")
    if file_format == 1 and isinstance(result, Fit) and result.converged:
        # The release that wrote this format called some unsound fits converged.
        doubts = unsound(result)
        if doubts:
            return replace(result, converged=False, warnings=refit_advice(doubts) + result.warnings)
    return result


@with_shared_text
@waiting("Loading the result")
def load(path: PathLike) -> Result:
    """Open a result that its ``save`` wrote.

    No code from the file is ever run. A file from an earlier release opens too, with a
    ``ConvergenceWarning`` if a fault of that release means that it should be fitted again.

    Parameters
    ----------
    path : str or path
        The netCDF file.

    Returns
    -------
    Fit or Posterior
        The result as it was saved, ready to predict, plot and be checked.

    Raises
    ------
    FileNotFoundError
        If there is no such file.
    DataError
        If the file is damaged, or is not a saved result.

    Examples
    --------
    $example_fit
    >>> fit.save("cosmesis.nc")
    >>> bi.load("cosmesis.nc").coef.round(2).to_dict()
    {'treatment[T.RCT]': -0.56}
    """
    if not (path := Path(path)).is_file():
        raise FileNotFoundError(f"There is no file {str(path)!r}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # these are kept among the notes
            result = _decoded(path)
        outdated = [warning for warning in result.warnings if warning.startswith(OUTDATED)]
    except (DataError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise DataError(
            f"{path.name!r} is truncated or damaged ({error}). Copy or save it again."
        ) from error
    for warning in outdated:
        warn(warning, ConvergenceWarning)
    return result
