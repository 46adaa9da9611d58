"""Users' names, made fit for cabinetry, which builds file names from them."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass

from vhbb_decorr.fit.model.fit_model import FitModel

DATA_SAMPLE = "Data"


@dataclass(frozen=True)
class Names:
    """From each of the user's names to the one in the workspace. Plain names stay as they are."""

    regions: dict[str, str]
    samples: dict[str, str]
    parameters: dict[str, str]

    def process(self, sample: str) -> str:
        """The user's name for a sample of the workspace."""
        return next((own for own, safe in self.samples.items() if safe == sample), sample)

    def region(self, channel: str) -> str:
        """The user's name for a channel."""
        return next((own for own, safe in self.regions.items() if safe == channel), channel)

    @classmethod
    def of(cls, model: FitModel) -> "Names":
        parameters = [f.name for f in model.norm_factors] + [n.name for n in model.nuisances]
        parameters += [nuisance.modifier_name for nuisance in model.nuisances if nuisance.modifier_name]
        # cabinetry joins the three with underscores, so region a_b with sample c would share a file with
        # region a and sample b_c. Then, and only then, hyphens take the underscores' place.
        for separator in "_-":
            names = cls(
                _safe((region.name for region in model.config.regions), "region", separator),
                _safe(model.processes.names, "sample", separator, DATA_SAMPLE),
                _safe(parameters, "parameter", separator),
            )
            shifts = [
                f"_{names.parameters[name]}_{side}" for name in model.sources for side in ("Up", "Down")
            ]
            files = [
                f"{region}_{sample}{shift}{processed}".lower()
                for region in names.regions.values()
                for sample in (DATA_SAMPLE, *names.samples.values())
                for shift in ("", *shifts)
                for processed in ("", "_modified")
            ]
            if len(set(files)) == len(files):
                break
        return names


def _safe(names: Iterable[str], kind: str, separator: str, *reserved: str) -> dict[str, str]:
    plain = {}
    for name in names:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        plain[name] = re.sub(r"[^A-Za-z0-9]+", separator, letters)[:60].strip(separator) or kind
    taken, safe = {name.lower() for name in reserved}, {}  # some file systems ignore case
    for name in sorted(plain, key=lambda name: plain[name] != name):
        safe[name], copy = plain[name], 1
        while safe[name].lower() in taken:
            copy += 1
            safe[name] = f"{plain[name]}{separator}{copy}"
        taken.add(safe[name].lower())
    return safe
