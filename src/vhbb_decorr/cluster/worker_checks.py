"""Whether a cluster that we did not start has our software."""

import time
from collections.abc import Callable
from concurrent.futures import CancelledError

from distributed import Client

from vhbb_decorr.cluster.live_workers import Staff, ask_workers
from vhbb_decorr.foundation.errors import ClusterError
from vhbb_decorr.foundation.version import __version__


def check_workers(client: Client, patience: float) -> None:
    """Wait for a first worker, then ask each one for its versions."""
    probe, address = _make_probe(), client.scheduler.address
    try:
        _await_worker(client, patience)
        answers = {f"The worker {name}": own for name, own in ask_workers(client, probe).items()}
        answers["The scheduler"] = client.run_on_scheduler(probe)  # it unpacks our tasks too
    except ClusterError:
        raise
    except (Exception, CancelledError) as error:
        raise ClusterError(
            f"The cluster at {address} cannot run our code ({type(error).__name__}: {error}). "
            "Start its scheduler and workers from the same environment as this command."
        ) from None
    ours = {**probe(), "vhbb-decorr": __version__}
    for who, answer in answers.items():
        for package, version in ours.items():
            if (theirs := answer[package]) != version:
                raise ClusterError(
                    f"{who} has {f'{package} {theirs}' if theirs else f'no {package}'}, and this command "
                    f"runs {version}. Install the same version there."
                )


def _await_worker(client: Client, patience: float) -> None:
    if not (staff := Staff(client, None, patience)).threads:
        task = client.submit(int, pure=False)  # an adaptive cluster starts no worker without one
        while not (task.done() or staff.threads):
            time.sleep(0.05)
            staff.check()


def _make_probe() -> Callable[[], dict[str, str | None]]:
    # Nested, so that it travels as code and runs even where our package is missing.
    def probe() -> dict[str, str | None]:
        import importlib
        import importlib.metadata
        import sys

        versions: dict[str, str | None] = {"Python": "{}.{}".format(*sys.version_info)}
        try:
            versions["vhbb-decorr"] = importlib.import_module("vhbb_decorr").__version__
        except ImportError:
            versions["vhbb-decorr"] = None
        try:
            versions["coffea"] = importlib.metadata.version("coffea")
        except ImportError:
            versions["coffea"] = None
        return versions

    return probe
