"""A pickle names each class by its module, so the modules of a release keep giving their classes.

A class is found by its name, wherever in the package it now is. Moving one therefore needs no change here.
"""

import re
import sys
from collections.abc import Sequence
from difflib import SequenceMatcher
from functools import cache, partial
from importlib import import_module
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_PACKAGE = "vhbb_decorr"

# The modules that the pickles of a release can name. Each release adds its own, and none is ever removed.
_RELEASED = {
    "b3e5dc9": """
        analysis classifier cluster.settings config errors expressions fit.settings methods.protocol model.model
        model.network model.scaling model.split model.transform pipeline.rundir regions regions.categories
        regions.config regions.schema regions.settings selection.processor selection.settings selection.summary
        settings simulation.settings systematics tables tables.estimator tables.stage training.data
        training.settings
    """,
    "aec360b": """
        api.analysis api.decorrelation api.estimator config.analysis_config config.category_settings
        config.cluster_settings config.cut_search_settings config.dataset_systematics config.fit_config
        config.fit_schema config.fit_settings config.input_settings config.naming_settings config.object_settings
        config.simulation_settings config.systematics config.table_systematics config.training_settings
        foundation.errors foundation.expressions foundation.loose_plugins foundation.settings model.categories
        model.classifier model.forest model.gaps model.ranges selection.file_summary selection.prepared
        templates.filling training.keras_model training.keras_penalty
    """,
}
_MODULES = frozenset(f"{_PACKAGE}.{name}" for names in _RELEASED.values() for name in names.split())

# A class that has another name today, by its name in a release.
_RENAMED: dict[str, str] = {"_TreeName": "ReleasedTreeName"}


class ReleasedTreeName(str):
    """A tree's name in a fileset that aec360b prepared, which carried an attribute."""


@cache
def _homes() -> dict[str, list[str]]:
    """The modules that define a class, by its name. Reading the source is far quicker than importing it."""
    root, homes = Path(__file__).parents[1], dict[str, list[str]]()
    for path in sorted(root.rglob("*.py")):
        module = ".".join((_PACKAGE, *path.relative_to(root).with_suffix("").parts))
        for name in re.findall(r"^class (\w+)", path.read_text(encoding="utf-8"), re.MULTILINE):
            homes.setdefault(name, []).append(module.removesuffix(".__init__"))
    return homes


def _find_class(module: str, name: str) -> Any:
    current = _RENAMED.get(name, name)
    homes = [home for home in _homes().get(current, ()) if home != module] if current[:1].isupper() else []
    if not homes:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    nearest = max(homes, key=lambda home: SequenceMatcher(None, module, home).ratio())
    return getattr(import_module(nearest), current)


class _Loader(SourceFileLoader):
    def exec_module(self, module: ModuleType) -> None:
        if self.path:
            super().exec_module(module)
        vars(module).setdefault("__getattr__", partial(_find_class, module.__name__))


class _Finder:
    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        if name not in _MODULES:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or spec.origin is None:  # gone, or a folder with nothing but leftover bytecode
            return ModuleSpec(name, _Loader(name, ""), is_package=True)
        if isinstance(spec.loader, SourceFileLoader):
            spec.loader = _Loader(name, spec.origin)
        return spec


def forward_moved_classes() -> None:
    if _Finder not in sys.meta_path:
        sys.meta_path.insert(0, _Finder)
