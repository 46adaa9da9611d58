"""What each result was asked with, so that it never differs in silence from that of a new directory.

A stamp's `request` names the settings that the result used, and which of them were options of its command.
Only those outlive the command. Every other setting is the config's as it is now: a stage that is repeated takes
the new value, and for one that is not, a warning names the difference.
"""

import json
import warnings
from collections.abc import Collection, Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from vhbb_decorr.config.analysis_config import with_options
from vhbb_decorr.foundation.digests import digest
from vhbb_decorr.foundation.documents import plain
from vhbb_decorr.foundation.errors import AnalysisWarning, ConfigError, VhbbError
from vhbb_decorr.foundation.progress import announce
from vhbb_decorr.pipeline.directory.changes import is_edited
from vhbb_decorr.pipeline.run import FLAG, Run

REGIONS = "fit.regions of "
"""With CLASSIFIER, BASELINE or a quoted name in `fit.cuts`, the name of a setting that stands for a fit config."""
CLASSIFIER, BASELINE = "the classifier", "the baseline"
_UNKNOWN = "unknown"


@dataclass(frozen=True)
class Request:
    """Settings are named as in the config, such as `fit.closure`."""

    settings: Mapping[str, Any]
    options: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """For each that the stored config did not give: the value that it stood `instead_of`, and what it was
    `given_by`, which is FLAG or the origin of that one command's config."""

    @classmethod
    def of(cls, run: Run, names: Iterable[str]) -> "Request":
        """These settings, as the command has them."""
        settings, options = {name: _setting(run, name) for name in names}, {}
        for name, used in settings.items():
            written, stored = _setting(run.as_written, name), _setting(run.as_stored, name)
            given_by = run.options.get(name, FLAG if used != written else run.command.origin)
            if given_by == FLAG or used != stored:
                options[name] = {"instead_of": written if given_by == FLAG else stored, "given_by": given_by}
        return cls(settings, options)

    @classmethod
    def in_stamp(cls, stamp: Mapping[str, Any]) -> "Request | None":
        return cls(**stamp["request"]) if stamp.get("request") else None

    @classmethod
    def inferred(cls, run: Run, settings: Mapping[str, Any]) -> "Request":
        """For a result without a record, where whatever differs from the config is taken for an option."""
        now = {name: _setting(run.as_stored, name) for name in settings}
        differing = [name for name in settings if settings[name] != now[name]]
        return cls(settings, {name: {"instead_of": now[name], "given_by": FLAG} for name in differing})

    def stored(self, run: Run) -> dict[str, Any] | None:
        """None after `decorrelate`, which folds its options into the config, and whose results stand alone."""
        return None if run.directory.holds_tables else asdict(self)

    def recalled(self, run: Run, names: Collection[str], subject: str, onto: Run | None = None) -> Run:
        """`onto`, or else `run`, with those of these options that still hold and that it does not give anew."""
        onto = onto or run
        kept = {
            name: self.settings[name]
            for name in names
            if self.holds(run, name) and name not in onto.options and self.settings[name] is not None
        }
        if news := [
            f"{name} = {_shown(value)}" for name, value in kept.items() if value != _setting(run, name)
        ]:
            sentence = f"{subject}: kept from an earlier command: {', '.join(news)}."
            if run.command.is_whole:  # `run` is expected to give what it gives in a new directory
                warnings.warn(f"{sentence} A new directory would differ.", AnalysisWarning, stacklevel=2)
            else:
                announce(sentence)
        config = onto.config
        for name, value in kept.items():
            section, _, key = name.partition(".")
            config = with_options(config, section, **{key: value})
        origins = {name: self.options[name]["given_by"] for name in kept}
        return replace(onto, config=config, options={**onto.options, **origins})

    def differences(self, run: Run) -> list[str]:
        """In words, the settings for which the config now has another value."""
        found = []
        for name, used in self.settings.items():
            now = _setting(run.as_written, name)
            if now not in (used, _UNKNOWN) and not self.holds(run, name):
                found.append(
                    f"the {name.removeprefix('fit.')} have changed"
                    if name.startswith(REGIONS)
                    else f"{name} was {_shown(used)} and is now {_shown(now)}"
                )
        return found

    def holds(self, run: Run, name: str) -> bool:
        """An option ends when a config says something new about it, or the one that gave it is edited."""
        if not (option := self.options.get(name)):
            return False
        source = option["given_by"]
        if source != FLAG and (run.command.sets(name.partition(".")[0]) or is_edited(source)):
            return False
        return option["instead_of"] == _setting(run.as_written, name)


def keys_of(run: Run, section: str, but: Collection[str] = ()) -> list[str]:
    """The names of a section's settings."""
    return [f"{section}.{key}" for key in type(getattr(run.config, section)).model_fields if key not in but]


def _setting(run: Run, name: str) -> Any:
    if name.startswith(REGIONS):
        return _regions(run, name.removeprefix(REGIONS))
    section, _, key = name.partition(".")
    if section == "training" and key in run.config.training.open_keys:
        return None  # tuning fills it, but not the same value if that is set
    value = run.settings[section]
    return plain(value.get(key) if key else value)


def _regions(run: Run, owner: str) -> str | None:
    try:
        if owner in (CLASSIFIER, BASELINE):
            config = run.classifier_regions() if owner == CLASSIFIER else run.baseline_regions()
        else:
            source = run.config.fit.cuts.get(owner[1:-1])
            config = None if source is None else run.regions(source)
    except ConfigError:
        return None
    except VhbbError:  # a report needs no events, but generated regions do
        return _UNKNOWN
    return digest(config.document, config.grouping.column, config.mass, config.protected) if config else None


def _shown(value: Any) -> str:
    text = json.dumps(value, ensure_ascii=False)
    return "not set" if value is None else text if len(text) <= 80 else f"{text[:80]}…"
