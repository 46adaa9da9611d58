"""The config with every key's default and meaning, written from the settings themselves."""

import json
import textwrap
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from vhbb_decorr.config.analysis_config import Config, with_defaults
from vhbb_decorr.config.defaults import DEFAULT_PROCESSOR
from vhbb_decorr.config.object_settings import ObjectSettings
from vhbb_decorr.foundation.registry import PROCESSORS

_HEAD = """\
# The vhbb-decorr config. Each key is shown with its default: to change one, remove the '#' before it.
# Relative paths start at this file's folder.
"""
_NOT_FOR_TABLES = {"selection", "simulation", *(f"input.{name}" for name in ObjectSettings.model_fields)}
_OPEN = {f"training.{name}" for name in ("inputs", "further_inputs", "shrinkage", "folds")}
"""Keys that act differently once they are set, whatever their value."""


def commented_config(chosen: Mapping[str, Any] | None = None) -> str:
    """YAML in which only the `chosen` keys, such as "fit.classifier", are set."""
    chosen = {"format_version": 1, **(chosen or {})}
    processor = PROCESSORS.load(chosen.get("processor", DEFAULT_PROCESSOR))
    config = with_defaults(Config(), processor.defaults)
    config = config.model_copy(update={"selection": processor.Settings()})
    return _HEAD + "\n".join(_lines(config, "", chosen)) + "\n"


def _lines(settings: BaseModel, prefix: str, chosen: Mapping[str, Any]) -> Iterator[str]:
    indent = "  " * prefix.count(".")
    for name, field in type(settings).model_fields.items():
        key, default = prefix + name, getattr(settings, name)
        if chosen.get("processor") == "table" and key in _NOT_FOR_TABLES:
            continue
        section = default if isinstance(default, BaseModel) else None
        words = (field.description or "") + ("" if section is not None else _inner_keys(field.annotation))
        if not prefix:
            yield ""
        yield from textwrap.wrap(words, 108, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")
        if section is not None:
            yield f"{indent}{name}:"
            yield from _lines(section, f"{key}.", chosen)
        else:
            value = json.dumps(_as_written(chosen.get(key, default)), ensure_ascii=False)
            mark = (
                ""
                if key in chosen
                else "# Unset, it is chosen for you. To fix it, write "
                if key in _OPEN
                else "#"
            )
            yield f"{indent}{mark}{name}: {value}"


def _as_written(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_written(item) for key, item in value.items()}
    return (
        value.model_dump(mode="json", exclude_unset=True)
        if isinstance(value, BaseModel)
        else to_jsonable_python(value)
    )


def _inner_keys(annotation: Any) -> str:
    """For a section that is absent by default, the keys that it may have."""
    options = typing.get_args(annotation)
    sections = [option for option in options if isinstance(option, type) and issubclass(option, BaseModel)]
    return "".join(f" Keys: {', '.join(section.model_fields)}." for section in sections)
