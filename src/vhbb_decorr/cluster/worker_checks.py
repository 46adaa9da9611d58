"""Whether a cluster that we did not start has our software and our folder."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from distributed import Client

from vhbb_decorr.cluster.staff import Staff, ask_workers
from vhbb_decorr.foundation.atomic import writing
from vhbb_decorr.foundation.errors import ClusterError
from vhbb_decorr.foundation.version import __version__


def check_workers(client: Client, shared: Path | None, patience: float) -> None:
    """Wait for a first worker, then ask each one for its versions and for a file in `shared`."""
    probe = _make_probe()
    with ExitStack() as stack:
        marker = None
        if shared is not None:
            shared = Path(shared).absolute()
            with writing(shared):
                shared.mkdir(parents=True, exist_ok=True)
                marker = stack.enter_context(tempfile.TemporaryDirectory(prefix=".unfinished-", dir=shared))
        address = client.scheduler.address
        try:
            _await_worker(client, patience)
            answers = {f"The worker {name}": own for name, own in ask_workers(client, probe, marker).items()}
            # The scheduler unpacks our tasks too, but it writes nothing.
            answers["The scheduler"] = client.run_on_scheduler(probe, None)
        except ClusterError:
            raise
        except (Exception, CancelledError) as error:
            raise ClusterError(
                f"The cluster at {address} cannot run our code ({type(error).__name__}: {error}). "
                "Start its scheduler and workers from the same environment as this command."
            ) from None
    ours = {**probe(None)["versions"], "vhbb-decorr": __version__}
    for who, answer in answers.items():
        for package, version in ours.items():
            if (theirs := answer["versions"][package]) != version:
                raise ClusterError(
                    f"{who} has {f'{package} {theirs}' if theirs else f'no {package}'}, and this command "
                    f"runs {version}. Install the same version there."
                )
        if answer["fault"]:
            raise ClusterError(
                f"{who} cannot write to {shared} ({answer['fault']}). Workers write their results there: "
                "choose a folder on a file system that all machines share."
            )


def _await_worker(client: Client, patience: float) -> None:
    if not (staff := Staff(client, None, patience)).threads:
        task = client.submit(int, pure=False)  # an adaptive cluster starts no worker without one
        while not (task.done() or staff.threads):
            time.sleep(0.05)
            staff.check()


def _make_probe() -> Callable[[str | None], dict[str, Any]]:
    # Nested, so that it travels as code and runs even where our package is missing.
    def probe(marker: str | None) -> dict[str, Any]:
        import importlib
        import importlib.metadata
        import sys
        import tempfile

        versions: dict[str, str | None] = {"Python": "{}.{}".format(*sys.version_info)}
        try:
            versions["vhbb-decorr"] = importlib.import_module("vhbb_decorr").__version__
        except ImportError:
            versions["vhbb-decorr"] = None
        try:
            versions["coffea"] = importlib.metadata.version("coffea")
        except ImportError:
            versions["coffea"] = None
        fault = None
        if marker is not None:
            try:
                tempfile.TemporaryFile(dir=marker).close()
            except OSError as error:
                fault = error.strerror
        return {"versions": versions, "fault": fault}

    return probe
