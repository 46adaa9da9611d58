"""Settings for where the work runs."""

from typing import Any

from pydantic import Field, PrivateAttr, field_validator, model_validator

from vhbb_decorr.foundation.settings import ConfigPath, Settings


class BatchSettings(Settings):
    """Workers as jobs of a batch system, through dask-jobqueue."""

    jobs: int = Field(10, ge=1, description="Jobs to submit.")
    cores: int = Field(1, ge=1, description="Cores of a job. Each runs one worker process.")
    memory: str = Field("4GB", description="Memory of a job.")
    setup: tuple[str, ...] = Field((), description="Shell lines that a job runs before its workers start.")
    options: dict[str, Any] = Field(
        default_factory=dict, description="Further arguments for dask-jobqueue's cluster class."
    )


class HTCondorSettings(BatchSettings):
    """Workers as HTCondor jobs."""

    disk: str = Field("2GB", description="Scratch disk of a job.")


class SlurmSettings(BatchSettings):
    """Workers as Slurm jobs."""

    queue: str | None = Field(None, description="Partition.")
    account: str | None = Field(None, description="Account to charge.")
    walltime: str = Field("02:00:00", description="Time limit of a job.")


class Certificates(Settings):
    """The files for TLS."""

    ca_file: ConfigPath = Field(description="Certificate of the authority that signed all others.")
    cert: ConfigPath = Field(description="Our certificate.")
    key: ConfigPath | None = Field(None, description="Its private key, unless `cert` holds that too.")


class Borrowed:
    """The caller's dask client or cluster. A config travels to workers, and this stays behind."""

    def __init__(self, target: Any = None) -> None:
        self.target = target

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Borrowed, ()


class ClusterSettings(Settings):
    """The dask cluster: local processes unless a scheduler or a batch system is given."""

    workers: int | None = Field(
        None, ge=1, description="Local processes. Default: one a core, up to 8; fewer for small files."
    )
    scheduler: str | None = Field(None, description="Address of a running dask scheduler.")
    htcondor: HTCondorSettings | None = Field(None, description="Submit workers to HTCondor.")
    slurm: SlurmSettings | None = Field(None, description="Submit workers to Slurm.")
    security: bool = Field(
        False, description="Use TLS. Without certificates, a cluster that we start gets temporary ones."
    )
    certificates: Certificates | None = Field(
        None, description="Files for TLS. Default: those in dask's config."
    )
    connect_timeout: float = Field(5.0, gt=0, description="Seconds to wait for the scheduler to answer.")
    worker_timeout: float | None = Field(
        None, gt=0, description="Seconds to wait while there is no worker. Default: 60, or 3600 for jobs."
    )

    _borrowed: Borrowed | None = PrivateAttr(None)

    @field_validator("scheduler", mode="before")
    @classmethod
    def _an_address(cls, value: Any) -> Any:
        if hasattr(value, "scheduler_info"):
            raise ValueError(
                "a config holds an address. Give the object itself as Analysis(..., scheduler=client)"
            )
        return value

    @model_validator(mode="after")
    def _one_place(self) -> "ClusterSettings":
        given = [
            key for key in ("workers", "scheduler", "htcondor", "slurm") if getattr(self, key) is not None
        ]
        if len(given) > 1:
            raise ValueError(f"{' and '.join(given)} each say where the work runs. Keep one")
        return self

    @property
    def borrowed(self) -> Any:
        """The caller's own client or cluster, if one was given."""
        return self._borrowed and self._borrowed.target

    def borrowing(self, target: Any) -> "ClusterSettings":
        settings = self.model_copy()
        settings._borrowed = Borrowed(target)
        return settings

    @property
    def patience(self) -> float:
        """Seconds to wait while there is no worker. Jobs may have to queue."""
        queued = (
            self.htcondor
            or self.slurm
            or hasattr(getattr(self.borrowed, "cluster", self.borrowed), "job_cls")
        )
        return self.worker_timeout or (3600.0 if queued else 60.0)
