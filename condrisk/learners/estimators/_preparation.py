"""From a caller's raw rows to a dataset that is ready to fit, in memory and on Dask alike."""

from dataclasses import replace

from condrisk._backend import Backend
from condrisk.learners.data._dataset import Dataset, InMemory
from condrisk.learners.data._inputs import group_codes
from condrisk.learners.data._repeats import without_copies
from condrisk.learners.data._rows import Rows
from condrisk.learners.data._sampling import MANY_ROWS, coarse_scaler
from condrisk.learners.data._survey import Moments, Survey
from condrisk.learners.estimators import _lead


def prepared(
    data: Dataset[Rows], backend: Backend, least_squares: bool
) -> tuple[Dataset[Rows], Moments]:
    """Merge copies, and standardise the inputs. One pass, unless rows may be copies.

    Parameters
    ----------
    data : Dataset of raw Rows
    backend : Backend
        Where the distinct rows go, if copies are merged.
    least_squares : bool
        Whether the fit is one ridge readout, to which `partial_fit` must come too. Past the rows
        that a stream keeps, copies then count in full, and the leading rows set the scaler if they
        resemble the whole. A stream has no groups, so rows that have them are exempt.

    Returns
    -------
    data : Dataset of Rows
    targets : Moments
        Of the targets, which are still in the caller's units.
    """
    grouped = isinstance(data, InMemory) and data.block.groups is not None
    if least_squares and not grouped and data.n > _lead.LEAD_ROWS:
        survey = Survey.of(data, copies=False, inputs=_lead.Spread.of)
        lead, spread = _lead.leading_rows(data)
        if lead.d and spread.resembles(survey.inputs):
            return data.scaled(lead.scaler, lead), survey.targets
        return data.scaled(survey.scaler, None), survey.targets
    survey = Survey.of(data, copies=True)
    assert survey.fingerprints is not None
    if (rows := without_copies(data, survey.fingerprints)) is not None:
        data = InMemory.of(replace(rows.on(backend), groups=group_codes(rows.groups, rows.n)))
        survey = Survey.of(data, copies=False)
    coarse = has_coarse_units(data.n, least_squares)
    return data.scaled(
        coarse_scaler(survey.scaler) if coarse else survey.scaler, None
    ), survey.targets


def has_coarse_units(n: int, least_squares: bool) -> bool:
    """Whether to round the units, so that choices made on a sample cannot depend on partitions.

    A least-squares readout is smooth in its units, and has no need of it.
    """
    return n > MANY_ROWS and not least_squares
