"""The types of settings that name branches and columns."""

from typing import Annotated, Any

from pydantic import BeforeValidator, StringConstraints


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


Formula = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1), BeforeValidator(_as_text)]
"""A branch name, a number, or an expression of branches."""

ColumnName = Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]*$")]
