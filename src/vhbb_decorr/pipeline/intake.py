"""Taking from a table the columns that a model needs, each checked."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.model.model import Model
from vhbb_decorr.model.row_identity import RowIdentity
from vhbb_decorr.pipeline.table_request import Roles
from vhbb_decorr.readers.rows import Rows
from vhbb_decorr.selection.labels import HARMLESS, default_features, signal_rows
from vhbb_decorr.training.learning import Labelled


@dataclass(frozen=True, eq=False)
class Intake:
    """`labelled` is None for a table without labels."""

    source: str
    inputs: tuple[str, ...]
    identity: RowIdentity
    columns: Mapping[str, np.ndarray]
    keys: np.ndarray
    labelled: Labelled | None
    notes: Sequence[str]
    left_out: Mapping[str, str] = field(default_factory=dict)


def for_training(rows: Rows, roles: Roles, signal: object) -> Intake:
    """With the features that `roles` names, or else the default ones."""
    assert roles.label is not None
    is_signal = signal_rows(rows, roles.label, signal)
    for name in roles.protect:
        if np.ptp(rows.numbers(name)[~is_signal]) == 0:
            raise rows.error(name, "is the same in all background rows, so there is nothing to protect.")
    inputs, left_out = (roles.score,) if roles.score else roles.features, {}
    if not inputs:
        taken = {roles.label, roles.weight or roles.label, *roles.identity}
        chosen = default_features(rows, is_signal, roles.protect, taken)
        inputs, left_out = chosen.names, chosen.left_out
    doubts = [f"'{name}' {reason}" for name, reason in left_out.items() if reason not in HARMLESS]
    listed = "; ".join(doubts[:12]) + (f"; and {len(doubts) - 12} more" if len(doubts) > 12 else "")
    if not roles.features and set(inputs) <= set(roles.protect):
        raise InputError(
            f"{rows.source}: no column but the protected ones is fit to be a feature{listed and f' ({listed})'}. "
            "Name the features with --features."
        )
    content = tuple(dict.fromkeys([*inputs, *roles.protect]))
    identity = RowIdentity(roles.identity, False) if roles.identity else RowIdentity(content, True)
    intake = _take(rows, roles, signal, inputs, content, identity)
    note = f"Not used as features: {listed}. To choose the features yourself, give --features."
    return replace(intake, left_out=left_out, notes=[*intake.notes, *([note] if doubts else [])])


def columns_for(model: Model, roles: Roles) -> list[str]:
    """What applying a model reads."""
    return [*model.columns, *RowIdentity.of(model).columns, *(model.protected if roles.label else ())]


def for_applying(rows: Rows, roles: Roles, signal: object, model: Model) -> Intake:
    return _take(rows, roles, signal, model.inputs, columns_for(model, roles), RowIdentity.of(model))


def _take(
    rows: Rows,
    roles: Roles,
    signal: object,
    inputs: tuple[str, ...],
    names: Sequence[str],
    identity: RowIdentity,
) -> Intake:
    columns = {name: rows.numbers(name) for name in (*names, *identity.columns)}
    for name in () if identity.by_content else identity.columns:
        values = columns[name]
        if values.dtype.kind == "f" and (odd := (values != np.rint(values)) | (np.abs(values) > 2**53)).any():
            raise rows.error(
                name, "is not an exact whole number, so it cannot identify a row.", int(odd.argmax())
            )
    keys = identity.keys(columns)
    labelled = None
    if roles.label is not None:
        is_signal = signal_rows(rows, roles.label, signal)
        weights = rows.numbers(roles.weight).astype(float) if roles.weight else np.ones(rows.length)
        for side, members in ("signal", is_signal), ("background", ~is_signal):
            if roles.weight and not weights[members].sum() > 0:
                raise rows.error(
                    roles.weight,
                    f"the {side}'s weights sum to {weights[members].sum():g}. The sum must be positive.",
                )
        # With --signal, each other label is a background process.
        labelled = Labelled(
            columns, is_signal, weights, keys, None if signal is None else rows.columns[roles.label]
        )
    return Intake(rows.source, inputs, identity, columns, keys, labelled, rows.notes)
