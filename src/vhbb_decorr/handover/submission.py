"""A submission to HEPData: the figures, the yields, the spectra, the limits and the likelihood."""

import contextlib
import io
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np
from hepdata_lib import Submission, Table, Uncertainty, Variable
from hepdata_validator.full_submission_validator import FullSubmissionValidator

from vhbb_decorr.engine.fitting import Postfit, postfit
from vhbb_decorr.engine.likelihood import AUXILIARY
from vhbb_decorr.foundation.documents import write_json
from vhbb_decorr.foundation.errors import StorageError
from vhbb_decorr.handover.stored_fit import StoredFit, Written, fullest_model, identifiers
from vhbb_decorr.statistics.results import Figure, Interval

_BANDS = ["expected -2 s.d.", "expected -1 s.d.", "expected", "expected +1 s.d.", "expected +2 s.d."]


def write_submission(
    stored: StoredFit, folder: Path, remarks: Sequence[str], attached: Sequence[str]
) -> Written:
    """`attached` are the files that the export adds to the folder afterwards, which the validator must know of."""
    submission, regions, fitted = Submission(), _regions(stored), postfit(stored.fit)
    submission.comment = " ".join(remarks)
    words = identifiers(regions, "region")
    names = {
        c: f"Spectrum {words[c] if len(words[c]) < 50 else number}" for number, c in enumerate(regions, 1)
    }
    tables = [_figures(stored), _yields(stored, regions, fitted), *_limits(stored)]
    tables += [
        _spectrum(stored, names[channel], region, fitted[channel]) for channel, region in regions.items()
    ]
    for table in tables:
        table.location = f"Analysis {stored.name}"[:256]
        submission.add_table(table)

    write_json(folder / "likelihood.json", stored.workspace)
    submission.add_additional_resource(
        "The full likelihood, as a pyhf workspace", "likelihood.json", file_type="HistFactory"
    )
    for name in attached:
        (folder / name).touch()
        submission.add_additional_resource("A record of the export", name)
    target = str(folder.absolute())
    # hepdata_lib leaves an archive in the current folder, and that would lack our files.
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        submission.create_files(target, validate=False)
    validator = FullSubmissionValidator()
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):  # it leaves its files open
        is_valid = validator.validate(directory=target)
    if not is_valid:
        faults = [fault.message for faults in validator.get_messages().values() for fault in faults]
        raise StorageError(f"{stored.name}: HEPData's validator refuses the submission: {'; '.join(faults)}")
    usage = """\
hepdata-validate --directory .
tar czf ../submission.tar.gz *

Before the upload, add the paper's abstract and its keywords to submission.yaml, and check the licence there."""
    if not stored.entry.limit:
        usage += "\nThe fit has no limits. To have their table, run `fit --limit` and export again."
    return Written(usage, {"channels": names}, [])


def _regions(stored: StoredFit) -> dict[str, str]:
    """The region of each channel that has one. The others are auxiliary measurements."""

    def letters(name: str) -> str:
        return re.sub("[^A-Za-z0-9]", "", unicodedata.normalize("NFKD", name))

    channels = [channel["name"] for channel in stored.channels if not channel["name"].startswith(AUXILIARY)]
    found: dict[str, str] = {}
    # A workspace's names are the regions' in ASCII, in the same order.
    for is_like in (str.__eq__, lambda a, b: letters(a) == letters(b), lambda a, b: True):
        for region, (_, edges) in stored.axes.items():
            free = (c for c in channels if c not in found and len(stored.counts[c]) == len(edges) - 1)
            if region not in found.values() and (
                channel := next((c for c in free if is_like(c, region)), None)
            ):
                found[channel] = region
    return {channel: found[channel] for channel in channels if channel in found}


def _table(name: str, description: str, *variables: Variable) -> Table:
    table = Table(name)
    table.description = description
    for variable in variables:
        table.add_variable(variable)
    return table


def _column(name: str, values: Sequence[object], errors: Sequence[object] | None = None) -> Variable:
    column = Variable(
        name, is_independent=False, is_binned=False, values=list(values), zero_uncertainties_warning=False
    )
    column.digits = 8
    if errors is not None:
        uncertainty = Uncertainty("total", is_symmetric=not isinstance(errors[0], tuple))
        uncertainty.values = errors
        column.add_uncertainty(uncertainty)
    return column


def _labels(name: str, values: Sequence[str]) -> Variable:
    return Variable(name, is_binned=False, values=list(values))


def _figures(stored: StoredFit) -> Table:
    entry = stored.entry
    expected = entry.expected(fullest_model(entry))
    rows: list[tuple[str, Figure, Figure, Interval | None]]
    rows = [("expected", expected, stored.parameter(stored.poi).start, entry.signal_strength_minos)]
    if stored.is_observed and (observed := entry.observed):
        rows.append(
            ("observed", observed.significance, observed.signal_strength, observed.signal_strength_minos)
        )
    labels, significances, strengths, intervals = zip(*rows, strict=True)
    errors = [(interval.down, interval.up) if interval else (0.0, 0.0) for interval in intervals]
    return _table(
        "Signal",
        "The discovery significance, and the signal strength with its 68% profile-likelihood interval.",
        _labels("Data", labels),
        _column("Significance [s.d.]", ["-" if z is None else z for z in significances]),
        _column("Signal strength", ["-" if mu is None else mu for mu in strengths], errors),
    )


def _limits(stored: StoredFit) -> Iterator[Table]:
    if limit := stored.entry.limit:
        observed = {"observed": limit.observed} if stored.is_observed and limit.observed is not None else {}
        rows = dict(zip(_BANDS, limit.expected, strict=True)) | observed
        yield _table(
            "Limits",
            "Upper limits on the signal strength at 95% CL, by the CLs method.",
            _labels("Limit", list(rows)),
            _column("Signal strength", list(rows.values())),
        )


def _predictions(
    stored: StoredFit, samples: list[str], values: np.ndarray, errors: np.ndarray, data: np.ndarray
) -> list[Variable]:
    columns = [_column("Data" if stored.is_observed else "Asimov data", data.tolist())]
    for name, row, error in zip([*samples, "Total"], values, errors, strict=True):
        columns += [_column(name, row.tolist(), error.tolist())] * bool(row.any())
    return columns


def _after_the_fit(stored: StoredFit) -> str:
    return f"after the fit to the {'data' if stored.is_observed else 'Asimov data, which are no measurement'}"


def _yields(stored: StoredFit, regions: dict[str, str], fitted: dict[str, Postfit]) -> Table:
    chosen = [fitted[channel] for channel in regions]
    values, errors = np.array([[part.values[:, -1], part.errors[:, -1]] for part in chosen]).transpose(
        1, 2, 0
    )
    data = np.array([part.data.sum() for part in chosen])
    columns = _predictions(stored, chosen[0].samples, values, errors, data)
    return _table(
        "Yields",
        f"Events in each region, {_after_the_fit(stored)}.",
        _labels("Region", list(regions.values())),
        *columns,
    )


def _spectrum(stored: StoredFit, name: str, region: str, fitted: Postfit) -> Table:
    variable, edges = stored.axes[region]
    axis = Variable(variable, values=list(pairwise(edges)))
    axis.digits = 10
    ends = " The first and the last bin include the events beyond them." * (stored.entry.overflow != "drop")
    columns = _predictions(stored, fitted.samples, fitted.values[:, :-1], fitted.errors[:, :-1], fitted.data)
    return _table(
        name, f"Events in each bin of the region {region}, {_after_the_fit(stored)}.{ends}", axis, *columns
    )
