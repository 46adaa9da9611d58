"""What every declared systematic has."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field, StringConstraints, model_validator

from vhbb_decorr.foundation.settings import Settings


class Declared(Settings):
    effect: ClassVar[Literal["weight", "jets", "events", "normalisation"]]

    # The name becomes part of a column name, a folder name and a fit parameter.
    name: Annotated[str, StringConstraints(pattern=r"^[A-Za-z][A-Za-z0-9_]*$", max_length=100)] = Field(
        description="Name of the nuisance parameter: letters, digits and underscores."
    )
    processes: tuple[str, ...] | None = Field(
        None, min_length=1, description="The processes that it acts on. Default: all simulation."
    )

    @model_validator(mode="before")
    @classmethod
    def _with_type(cls, data: Any) -> Any:
        """A stored config holds only the keys that were set, and cannot be read back without this one."""
        return {"type": cls.model_fields["type"].default, **data} if isinstance(data, dict) else data

    @property
    def has_tables(self) -> bool:
        """Whether it selects other events, and so has an event table for each direction."""
        return self.effect in ("jets", "events")

    def acts_on(self, process: str) -> bool:
        """Whether it changes this simulated process."""
        return self.processes is None or process in self.processes

    @property
    def directions(self) -> tuple[str, ...]:
        """The variations that the selection makes. The fit mirrors a missing `down`."""
        return ("up", "down")
