"""The Sphinx directive `config-tables`, which writes the config's reference from the settings themselves."""

import inspect
import json
import re
import typing

from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from sphinx.util.docutils import SphinxDirective

from vhbb_decorr import list_methods, load_config
from vhbb_decorr.foundation.registry import PROCESSORS
from vhbb_decorr.methods.recipe import METHODS


def nested(annotation):
    """The classes of settings within a type such as `dict[str, ColumnSettings] | None`."""
    if not typing.get_args(annotation) and isinstance(annotation, type):
        return [annotation] if issubclass(annotation, BaseModel) else []
    return [found for part in typing.get_args(annotation) for found in nested(part)]


def cell(text):
    return re.sub(r"([|*<\[])", r"\\\1", " ".join(text.split()))


def shown_default(field, value):
    if field.is_required():
        return "required"
    if isinstance(value, BaseModel):
        return ""
    text = json.dumps(to_jsonable_python(value), ensure_ascii=False)
    return "the processor's" if len(text) > 100 else f"`{text}`"


def tables(title, settings, described):
    """Markdown for a class or an instance of settings, and then for those within it."""
    cls = settings if isinstance(settings, type) else type(settings)
    described[cls] = title
    lines = [f"### {title}", "", inspect.cleandoc(cls.__doc__ or ""), ""]
    lines += ["| key | default | meaning |", "|---|---|---|"]
    later = []
    for name, field in cls.model_fields.items():
        value = field.get_default(call_default_factory=True) if cls is settings else getattr(settings, name)
        words = cell(field.description or "")
        inner = [value] if isinstance(value, BaseModel) else nested(field.annotation)
        for own in inner:
            own_class = own if isinstance(own, type) else type(own)
            if own_class not in described:
                kind = own_class.model_fields.get("type")
                path = f"{title}.{name}".removeprefix("Top level.")
                described[own_class] = f"{path}: {kind.default}" if kind else path
                later.append((described[own_class], own))
            if len(inner) == 1 and title != "Top level":
                words += f" Its keys are under *{described[own_class]}*."
        lines.append(f"| `{name}` | {shown_default(field, value)} | {words} |")
    return [*lines, "", *(line for heading, own in later for line in tables(heading, own, described))]


class ConfigTables(SphinxDirective):
    def run(self):
        config = load_config()
        config = config.model_copy(update={"selection": PROCESSORS.load(config.processor).Settings()})
        lines = tables("Top level", config, {})
        for name, *_ in list_methods():
            if (options := METHODS.load(name).Options).model_fields:
                lines += tables(f"training.options.{name}", options, {})
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def setup(app):
    app.add_directive("config-tables", ConfigTables)
