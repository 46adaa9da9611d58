"""Event generation, on the cluster that the config describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import ConfigSource, load_config, with_cluster
from vhbb_decorr.simulation import production

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster


def simulate(
    out: Path | str,
    *,
    processes: str | Sequence[str] = (),
    events: int | None = None,
    seed: int = 0,
    lhe: Path | str | Sequence[Path | str] | None = None,
    config: ConfigSource = None,
    workers: int | None = None,
    scheduler: "str | Client | Cluster | None" = None,
) -> Path:
    """Generate `events` for each of `processes` (by default, all) into `out`, and return their fileset.

    Finished jobs are kept, so a second call resumes, or adds events or processes. `scheduler` is an
    address, or a dask `Client` or cluster of yours, which is left running.
    """
    settings = with_cluster(load_config(config), workers, scheduler)
    production.require_generator()
    with connect(settings.cluster) as client:
        return production.simulate(
            out,
            processes=processes,
            events=events,
            seed=seed,
            lhe=lhe,
            settings=settings.simulation,
            client=client,
        )
