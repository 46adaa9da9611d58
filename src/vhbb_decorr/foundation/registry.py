"""Plugins found through entry points, each loaded only when it is asked for."""

import warnings
from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from vhbb_decorr.foundation.errors import AnalysisWarning, MethodError
from vhbb_decorr.foundation.loose_plugins import loose_class
from vhbb_decorr.foundation.settings import suggest


@dataclass(frozen=True)
class Registry:
    """The plugins of one entry-point group; `kind` is what messages call one."""

    group: str
    kind: str

    def names(self) -> list[str]:
        return sorted(set(entry_points(group=self.group).names))

    def load(self, name: str | type) -> Any:
        """The plugin of this name. A class stands for itself."""
        if not isinstance(name, str):
            return name
        if (loose := loose_class(name)) is not None:
            return loose
        point = self._point(name)
        try:
            return point.load()
        except (Exception, SystemExit) as error:
            raise MethodError(
                f"The {self.kind} '{name}' from {_origin(point)} cannot be loaded "
                f"({type(error).__name__}: {error}). Repair or uninstall that package."
            ) from error

    def available(self) -> dict[str, Any]:
        """Every plugin that loads. A broken one warns and leaves the rest working."""
        found = {}
        for name in self.names():
            try:
                found[name] = self.load(name)
            except MethodError as error:
                warnings.warn(str(error), AnalysisWarning, stacklevel=2)
        return found

    def origin(self, name: str) -> str:
        """The distribution and version that provide a plugin."""
        return _origin(self._point(name))

    def _point(self, name: str) -> EntryPoint:
        # Ours come first, so that installing a package never changes what a built-in name means.
        points = sorted(
            entry_points(group=self.group, name=name),
            key=lambda point: (not _origin(point).startswith("vhbb-decorr "), _origin(point)),
        )
        if not points:
            raise MethodError(f"There is no {self.kind} '{name}'. {suggest(name, self.names())}")
        if len({point.value for point in points}) > 1:
            warnings.warn(
                f"The {self.kind} '{name}' is provided by {' and '.join(map(_origin, points))}. "
                "The first is used.",
                AnalysisWarning,
                stacklevel=3,
            )
        return points[0]


def _origin(point: EntryPoint) -> str:
    return f"{point.dist.name} {point.dist.version}" if point.dist else point.value


PROCESSORS = Registry("vhbb_decorr.processors", "processor")
