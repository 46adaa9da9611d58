"""The base of all validated settings, and the wording of their errors."""

import difflib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import pydantic

from vhbb_decorr.foundation.errors import ConfigError


def suggest(word: object, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `word`, or else lists them all."""
    by_lower = {name.lower(): name for name in known}
    near = difflib.get_close_matches(str(word).lower(), by_lower, n=1)
    if near:
        return f"Did you mean '{by_lower[near[0]]}'?"
    return f"Known: {', '.join(sorted(by_lower.values())) or 'none'}."


class Settings(pydantic.BaseModel):
    """Immutable, validated settings. An unknown key is an error that suggests the right one."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _check_keys(cls, data: Any) -> Any:
        if data is None:  # a YAML section whose keys are all commented out
            return {}
        if isinstance(data, Mapping):
            fields = {field.alias or name: field for name, field in cls.model_fields.items()}
            for key, value in data.items():
                if key not in fields:
                    raise ValueError(f"unknown key '{key}'. {suggest(key, fields)}")
                if isinstance(value, bool) and fields[key].annotation in _NUMBERS:
                    raise ValueError(f"'{key}' must be a number, not {str(value).lower()}")
        return data

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Keys that were added since a release made the pickle get their defaults."""
        given = state["__pydantic_fields_set__"] & type(self).model_fields.keys()
        complete = self.model_construct(given, **state["__dict__"]).__getstate__()
        if complete["__pydantic_private__"]:
            complete["__pydantic_private__"] |= state["__pydantic_private__"] or {}
        super().__setstate__(complete)


# pydantic would take `true` for 1.
_NUMBERS = (int, float, int | None, float | None)


def _resolve(path: Path, info: pydantic.ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    return (folder / path.expanduser()).absolute()


ConfigPath = Annotated[Path, pydantic.AfterValidator(_resolve)]
"""A path that starts at the folder of the config file."""


def paths_in(node: Any) -> Iterator[Path]:
    """The files that dumped settings name."""
    if isinstance(node, Path):
        yield node
    elif isinstance(node, dict | list | tuple):
        for child in node.values() if isinstance(node, dict) else node:
            yield from paths_in(child)


Model = TypeVar("Model", bound=pydantic.BaseModel)


def validate(cls: type[Model], data: Any, source: str, folder: Path | None = None) -> Model:
    """Build `cls` from plain data, or raise one ConfigError that names `source` and each faulty key."""
    try:
        return cls.model_validate(data, context={"folder": folder or Path()})
    except pydantic.ValidationError as error:
        faults = dict.fromkeys(_describe(fault) for fault in error.errors() if not _follows(fault))
        more = f"; and {len(faults) - 20:,} more" * (len(faults) > 20)
        raise ConfigError(f"{source}: {'; '.join(list(faults)[:20])}{more}") from None


def _follows(fault: Mapping[str, Any]) -> bool:
    return fault["type"] == "default_factory_not_called"


def _describe(fault: Mapping[str, Any]) -> str:
    where = ".".join(str(part) for part in fault["loc"])
    if fault["type"] == "value_error":
        what = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        what = "this key is required"
    else:
        what = f"{fault['msg'][0].lower()}{fault['msg'][1:]}, but it is {fault['input']!r:.80}"
    return f"{where}: {what}" if where else what
