"""The analysis that a fit uses."""

import logging
from functools import partial

from aopinn.analysis.analyse import analyse
from aopinn.analysis.cache import cached
from aopinn.analysis.result import Analysis
from aopinn.inference.structure import structural_warnings
from aopinn.model.definition import Model
from aopinn.singular.backend import find_backend

ELIMINATION_SECONDS = 10.0
GLOBAL_SECONDS = 2.0
# A longer relation costs seconds to compile, and its many derivatives are noise in any case.
MOST_TERMS = 300


def analysis_for_fit(model: Model, singular: str) -> Analysis:
    """What it cannot promise is logged before the search starts."""
    backend = find_backend(singular)
    work = partial(
        analyse,
        model,
        timeout=ELIMINATION_SECONDS,
        singular=backend,
        globally=not model.varying,
        global_timeout=GLOBAL_SECONDS,
        max_terms=MOST_TERMS,
    )
    analysis = cached(model, backend.name, work)
    for warning in structural_warnings(model, analysis):
        logging.getLogger("aopinn").warning(warning)
    return analysis
