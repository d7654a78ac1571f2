"""The verb `fit`."""

import logging
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypedDict, Unpack, overload

from aopinn.analysis.analyse import analyse
from aopinn.analysis.result import Analysis
from aopinn.api.assembly import assemble, provenance
from aopinn.api.batch import Place, fit_groups
from aopinn.api.batch_result import BatchResult
from aopinn.api.folder import check_folder
from aopinn.api.inputs import ModelSource, as_model, require_positive, require_seed
from aopinn.api.loading import loading_estimator
from aopinn.api.result import FILES, FitResult
from aopinn.data.options import DateStyle, DecimalMark, Options
from aopinn.data.read import observations
from aopinn.data.rows import read_rows
from aopinn.data.table import Source
from aopinn.errors import InputError
from aopinn.inference.structure import structural_warnings
from aopinn.model.definition import Model

ELIMINATION_SECONDS = 10.0
GLOBAL_SECONDS = 2.0
# A longer relation costs seconds to compile, and its many derivatives are noise in any case.
MOST_TERMS = 300


class _Settings(TypedDict, total=False):
    where: Mapping[str, object] | None
    from_: object
    to: object
    dates: DateStyle | None
    decimal: DecimalMark | None
    out: str | os.PathLike[str] | None
    seed: int
    forecast: float | None
    effort: float
    singular: str
    progress: Callable[[str], None] | None


@overload
def fit(model: ModelSource, data: Source, **settings: Unpack[_Settings]) -> FitResult: ...
@overload
def fit(
    model: ModelSource,
    data: Source,
    *,
    by: str,
    jobs: int | None = None,
    scheduler: str | None = None,
    **settings: Unpack[_Settings],
) -> BatchResult: ...
def fit(
    model: ModelSource,
    data: Source,
    *,
    where: Mapping[str, object] | None = None,
    from_: object = None,
    to: object = None,
    dates: DateStyle | None = None,
    decimal: DecimalMark | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int = 0,
    forecast: float | None = None,
    effort: float = 1.0,
    singular: str = "auto",
    by: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str], None] | None = None,
) -> FitResult | BatchResult:
    """Estimate a model's unknowns and hidden states from a data file or DataFrame.

    `where`, `from_`, `to`, `dates` and `decimal` are those of `check`.
    `forecast` is a span of model time beyond the data, and `effort` scales the search. `out` is a
    folder for the result. A search that fails is returned with `status == "failed"`, not raised.

    With `by`, the rows of each value of that column are fitted on their own: in this process, on
    `jobs` local workers, or on those of the Dask `scheduler` at that address. Groups that `out`
    already holds, for the same model, data and settings, are not fitted again.
    """
    require_seed(seed)
    require_positive(forecast=forecast, effort=effort)
    place = Place(jobs, scheduler)
    if by is None and place != Place():
        raise InputError("--jobs and --scheduler share out groups. Add --by COLUMN, or omit them.")
    model = as_model(model)
    options = Options.of(where, from_, to, dates, decimal)
    by = None if by is None else str(by)
    rows = read_rows(model, data, options, by=by)
    origin = provenance(model, rows.table, options, seed=seed, effort=effort, forecast=forecast)
    if by is not None:
        return fit_groups(
            model,
            rows,
            by,
            options,
            origin,
            place=place,
            out=None if out is None else Path(out),
            analyse=lambda: _analyse(model, singular),
            progress=progress,
        )
    measured = observations(model, rows)
    if out is not None:
        check_folder(Path(out), FILES)
    if progress:
        progress("analysing the model and loading TensorFlow")
    with loading_estimator():
        analysis = _analyse(model, singular)
    from aopinn.inference.estimator import Estimator

    found = Estimator(model, analysis).fit(
        measured, seed=seed, forecast=forecast, effort=effort, progress=progress
    )
    result = assemble(found, model, analysis, measured, origin)
    if out is not None:
        result.save(out)
    return result


def _analyse(model: Model, singular: str) -> Analysis:
    """The analysis that a fit uses. What it cannot promise is logged before the search starts."""
    analysis = analyse(
        model,
        timeout=ELIMINATION_SECONDS,
        singular=singular,
        globally=not model.varying,
        global_timeout=GLOBAL_SECONDS,
        max_terms=MOST_TERMS,
    )
    for warning in structural_warnings(model, analysis):
        logging.getLogger("aopinn").warning(warning)
    return analysis
