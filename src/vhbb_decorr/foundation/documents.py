"""JSON and YAML documents, however an editor saved them. Reading one never runs code."""

import codecs
import json
import math
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import yaml as pyyaml
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode

from vhbb_decorr.foundation.atomic import atomic_file
from vhbb_decorr.foundation.errors import ConfigError, StorageError

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MAX_CONFIG_BYTES = 4_000_000
_MAX_BYTES = 250_000_000
_MAX_YAML_BYTES = 100_000_000
_MAX_VALUES = 2_000_000  # of YAML, whose aliases and merge keys can nest a few lines into billions
_BYTES_FOR_A_VALUE = 40
_MAX_DEPTH = 100
_LONG = 100_000  # characters, from which libyaml parses: ruamel's parser takes seconds for each megabyte
_NODES = {"ScalarEvent": ScalarNode, "SequenceStartEvent": SequenceNode, "MappingStartEvent": MappingNode}


def decode(raw: bytes, source: str) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, without its byte-order mark and with Unix line ends."""
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ConfigError(
            f"{source}, line {line}: byte 0x{raw[error.start]:02x} is not {encoding.upper()} text. "
            "Save the file as UTF-8."
        ) from None
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def read_document(path: Path | str, max_bytes: int = _MAX_BYTES) -> Any:
    """The content of a JSON or YAML file.

    Args:
        path: The file.
        max_bytes: The size beyond which it is refused. A fortieth of it limits the number of values.

    Raises:
        ConfigError: If it cannot be read, is not valid, has a key twice, or is too large.
    """
    path = Path(path)
    try:
        raw = path.read_bytes() if path.stat().st_size <= max_bytes else None
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if raw is None:
        raise ConfigError(
            f"{path}: is larger than {max_bytes / 1e6:g} MB, the limit for a file of its kind. Check that it is "
            "the right file."
        )
    text = decode(raw, str(path))
    try:
        return _parse(text, path, max_bytes // _BYTES_FOR_A_VALUE)
    except RecursionError:
        raise ConfigError(f"{path}: nested too deeply.") from None


def _parse(text: str, path: Path, max_values: int) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise ConfigError(f"{path}: duplicate key '{key}'. Remove or rename one of the two.")
            found[key] = value
        return found

    try:
        content = json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        if path.suffix.lower() == ".json":
            raise ConfigError(
                f"{path}, line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
            ) from None
        return _parse_yaml(text, path, min(max_values, _MAX_VALUES))
    if text.count(",") > max_values:
        raise ConfigError(f"{path}: has more than {max_values:,} values, the limit for a file of its kind.")
    return content


class _RepeatedKeyError(Exception):
    """Its arguments are the line and the key."""


class _Constructor(SafeConstructor):
    """Keeps dates as text: in our documents 2018-04-26 is a name."""

    def check_mapping_key(self, node: Any, key_node: Any, mapping: Any, key: Any, value: Any) -> bool:
        if key in mapping:
            raise _RepeatedKeyError(key_node.start_mark.line + 1, key)
        return True


_Constructor.add_constructor("tag:yaml.org,2002:timestamp", SafeConstructor.construct_yaml_str)


def _parse_yaml(text: str, path: Path, max_values: int) -> Any:
    if len(text) > _MAX_YAML_BYTES:
        raise ConfigError(f"{path}: is YAML of over {_MAX_YAML_BYTES / 1e6:g} MB. Write it as JSON.")
    loader = YAML(typ="safe", pure=True)  # YAML 1.2, in which 1e5 is a number and `no` is a word
    loader.Constructor = _Constructor
    is_long = len(text) > _LONG and pyyaml.__with_libyaml__
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # remarks on style
            events = pyyaml.parse(text, pyyaml.CSafeLoader) if is_long else loader.parse(text)
            built = map(
                loader.constructor.construct_document, _composed(events, loader.resolver, path, max_values)
            )
            documents = [document for document in built if document is not None]
    except _RepeatedKeyError as error:
        line, key = error.args
        raise ConfigError(
            f'{path}, line {line}: duplicate key "{key}". Remove or rename one of the two.'
        ) from None
    except (YAMLError, pyyaml.YAMLError, ValueError, TypeError, KeyError) as error:
        mark = getattr(error, "problem_mark", None)
        where = f"{path}, line {mark.line + 1}" if mark else str(path)
        problem = getattr(error, "problem", None) or str(error)
        raise ConfigError(f"{where}: not valid YAML ({problem:.200}).") from None
    if len(documents) > 1:
        raise ConfigError(f"{path}: holds {len(documents)} YAML documents. Remove the '---' between them.")
    return documents[0] if documents else None


def _composed(events: Iterable[Any], resolver: Any, path: Path, max_values: int) -> Iterator[Any]:
    """ruamel's node of each document, from either parser's events. It is measured before anything is expanded."""
    anchors: dict[str, tuple[Any, int]] = {}  # each with the number of its values
    unfinished: list[tuple[Any, str | None, int]] = []  # each with its anchor, and the count before it
    count = 0
    for event in events:
        kind = type(event).__name__
        if kind == "AliasEvent":
            if event.anchor not in anchors:
                raise ValueError(
                    f"*{event.anchor} in line {event.start_mark.line + 1} names nothing before it"
                )
            node, size = anchors[event.anchor]
            count += size
        elif kind in _NODES:
            value = event.value if kind == "ScalarEvent" else []
            is_untagged = event.tag in (None, "!")
            tag = resolver.resolve(_NODES[kind], value, event.implicit) if is_untagged else event.tag
            unfinished.append((_NODES[kind](tag, value, event.start_mark), event.anchor, count))
            count += 1
        if count > max_values:
            raise ConfigError(
                f"{path}: has more than {max_values:,} values, counting all that its aliases and merge keys "
                "repeat. That is the limit for YAML of its kind."
            )
        if len(unfinished) > _MAX_DEPTH:
            raise RecursionError
        if kind in ("ScalarEvent", "SequenceEndEvent", "MappingEndEvent"):
            node, anchor, before = unfinished.pop()
            if kind == "MappingEndEvent":
                node.value = list(zip(node.value[::2], node.value[1::2], strict=True))
            if anchor:
                anchors[anchor] = node, count - before
        elif kind != "AliasEvent":
            continue
        if unfinished:
            unfinished[-1][0].value.append(node)
        else:
            yield node


def plain(value: Any) -> Any:
    """`value` in JSON's own types. JSON has no infinity or NaN: they become null."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str.__str__(str(value)) if isinstance(value, Path | str) else value


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text, whole or not at all."""
    with atomic_file(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(path: Path, content: Any) -> None:
    """Write strict JSON, whole or not at all."""
    write_text(path, json.dumps(plain(content), indent=1) + "\n")


def read_stored(path: Path, version: int) -> dict[str, Any]:
    """A document of ours whose `format_version` is at most `version`."""
    try:
        content = read_document(path, sys.maxsize)
    except ConfigError as error:
        raise StorageError(str(error)) from None
    found = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(found, int):
        raise StorageError(f"{path}: has no format_version, so vhbb-decorr did not write it.")
    if found > version:
        raise StorageError(
            f"{path}: has format_version {found}, and this vhbb-decorr reads up to {version}. Upgrade it."
        )
    return content
