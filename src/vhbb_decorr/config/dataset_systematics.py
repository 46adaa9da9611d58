"""Systematics that a fileset brings along, as datasets with a `variation`."""

from typing import Literal

from pydantic import Field

from vhbb_decorr.config.declared import Declared


class DatasetSystematic(Declared):
    """Other simulated samples stand in for some of the nominal ones."""

    effect = "events"
    type: Literal["datasets"] = Field("datasets", description="The kind of systematic.")
    two_sided: bool = Field(False, description="Whether there are samples for both directions.")

    @property
    def directions(self) -> tuple[str, ...]:
        return ("up", "down") if self.two_sided else ("up",)
