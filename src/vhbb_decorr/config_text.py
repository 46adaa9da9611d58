"""The config with every key's default and meaning, written from the settings themselves."""

import json
import textwrap
import typing
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from vhbb_decorr.config import Config
from vhbb_decorr.registry import Registry
from vhbb_decorr.selection.fingerprint import PROCESSOR_GROUP

_HEAD = """\
# The vhbb-decorr config. Each key is shown with its default: to change one, remove the '#' before it.
# Relative paths start at this file's folder.
"""


def commented_config(chosen: Mapping[str, Any] | None = None) -> str:
    """YAML in which only the `chosen` keys, such as "fit.classifier", are set."""
    return _HEAD + "\n".join(_lines(Config, "", {"format_version": 1, **(chosen or {})})) + "\n"


def _lines(settings: type[BaseModel], prefix: str, chosen: Mapping[str, Any]) -> Iterator[str]:
    indent = "  " * prefix.count(".")
    for name, field in settings.model_fields.items():
        key, default = prefix + name, field.get_default(call_default_factory=True, validated_data={})
        section = type(default) if isinstance(default, BaseModel) else None
        if key == "selection":
            section = Registry(PROCESSOR_GROUP, "processor").load(Config().processor).Settings
        words = (field.description or "") + ("" if section else _inner_keys(field.annotation))
        if not prefix:
            yield ""
        yield from textwrap.wrap(words, 108, initial_indent=f"{indent}# ", subsequent_indent=f"{indent}# ")
        if section:
            yield f"{indent}{name}:"
            yield from _lines(section, f"{key}.", chosen)
        else:
            value = json.dumps(to_jsonable_python(chosen.get(key, default)), ensure_ascii=False)
            yield f"{indent}{'' if key in chosen else '#'}{name}: {value}"


def _inner_keys(annotation: Any) -> str:
    """For a section that is absent by default, the keys that it may have."""
    options = typing.get_args(annotation)
    sections = [option for option in options if isinstance(option, type) and issubclass(option, BaseModel)]
    return "".join(f" Keys: {', '.join(section.model_fields)}." for section in sections)
