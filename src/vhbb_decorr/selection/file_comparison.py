"""What the files of different datasets have in common: their columns, and by mistake their content."""

from collections.abc import Mapping, Sequence

from vhbb_decorr.selection.file_summary import SurveyedFile

_SHOWN = 8


def shared_columns(files: Mapping[str, Sequence[SurveyedFile]]) -> tuple[list[str] | None, list[str]]:
    """The columns that are of one kind in all files, and a note on the rest. None if no file lists any."""
    listing = [item for own in files.values() for item in own if item.summary.columns is not None]
    if not listing:
        return None, []
    layouts = {frozenset((item.summary.columns or {}).items()): item for item in reversed(listing)}
    shared = frozenset.intersection(*layouts)
    # Collision data has no truth and no weights, and nobody needs to be told so.
    simulated = {columns: item for columns, item in layouts.items() if item.summary.is_mc is not False}
    lacking = {
        name: item.file.path
        for columns, item in simulated.items()
        for name, _ in frozenset().union(*simulated) - columns
    }
    named = [f"{name} (not in {lacking[name]})" for name in sorted(lacking)[:_SHOWN]]
    more = f" and {len(lacking) - _SHOWN} more" * (len(lacking) > _SHOWN)
    note = f"Columns that some files lack, or hold as another type, are left out: {', '.join(named)}{more}."
    return sorted(name for name, _ in shared), [note] * bool(lacking)


def shared_files(files: Mapping[str, Sequence[SurveyedFile]]) -> list[str]:
    """A note for each file that two datasets list, under any name."""
    notes = []
    owners: dict[tuple[bytes, str], str] = {}
    for name, own in files.items():
        for item in own:
            owner = owners.setdefault((item.summary.uuid, item.summary.tree), name)
            if owner != name and any(item.summary.uuid):
                notes.append(f"{item.file.path} is listed twice: in the datasets '{owner}' and '{name}'.")
    return notes
