"""Event generation, on the cluster that the config describes."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from vhbb_decorr.cluster.session import connect
from vhbb_decorr.config.analysis_config import ConfigSource, load_config, with_cluster
from vhbb_decorr.config.simulation_settings import SimulationSettings
from vhbb_decorr.foundation.settings import validate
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
    backend: str | None = None,
    config: ConfigSource = None,
    workers: int | None = None,
    scheduler: "str | Client | Cluster | None" = None,
) -> Path:
    """Generate events, and write a fileset that `run` takes.

    Finished jobs are kept, so a second call resumes, or adds events or processes.

    Args:
        out: The folder for the events and their fileset.
        processes: Any of ZH, WH, ZZ, WZ, ttbar, Zbb and Wbb, or of VH, diboson, Zjets and Wjets. All if empty.
        events: The number for each dataset, after its filter. By default 10,000, or all of a Les Houches file.
        seed: The same seed gives the same events, and two seeds share no event number.
        lhe: A Les Houches file of Z + bb or W + bb events, or one of each.
        backend: `pythia`, or `madgraph` for the paper's chain. By default the config's, which is `pythia`.
        config: A config, as a path, a mapping or a `Config`. Its `simulation` and `cluster` sections count.
        workers: The number of processes of a local dask cluster.
        scheduler: The address of a dask scheduler, or a `Client` or cluster of yours, which is left running.

    Returns:
        The path of the fileset.

    Raises:
        ConfigError: The request is not valid, a generator is missing, or `out` holds events made otherwise.
        InputError: A Les Houches file cannot be used.
        StorageError: `out` cannot be written, or another command is writing to it.
    """
    settings = with_cluster(load_config(config), workers, scheduler)
    simulation = settings.simulation
    if backend is not None:
        simulation = validate(SimulationSettings, dict(simulation) | {"backend": backend}, "simulate")
    production.check_backend(simulation)
    with connect(settings.cluster) as client:
        return production.simulate(
            out,
            processes=processes,
            events=events,
            seed=seed,
            lhe=lhe,
            settings=simulation,
            client=client,
        )
