"""A client of the cluster that the settings describe, checked before any work goes to it."""

import logging
import socket
import warnings
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client
from distributed.comm import parse_address, parse_host_port
from distributed.versions import VersionMismatchWarning

from vhbb_decorr.cluster import tasks
from vhbb_decorr.cluster.batch import batch_cluster
from vhbb_decorr.cluster.encryption import joining_security
from vhbb_decorr.cluster.live_workers import check_workers
from vhbb_decorr.cluster.local import local_cluster
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ClusterError
from vhbb_decorr.foundation.logs import log_level


@contextmanager
def connect(settings: ClusterSettings, *, files: Iterable[str] = ()) -> Iterator[Client]:
    """Start or join the cluster, and stop what was started.

    `files` are what the work reads, if that decides how many local workers are worth starting.
    """
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        foreign = True
        if settings.borrowed is not None:
            client = _borrow(settings.borrowed)
        elif settings.scheduler:
            client = _join(settings)
        elif settings.htcondor or settings.slurm:
            client = Client(stack.enter_context(batch_cluster(settings)), set_as_default=False)
        else:
            client, foreign = (
                Client(stack.enter_context(local_cluster(settings, files)), set_as_default=False),
                False,
            )
        if client is not settings.borrowed:
            stack.callback(client.close)
        tasks.patience[client] = settings.patience
        if foreign:
            check_workers(client, settings.patience)
        yield client


def _borrow(target: Any) -> Client:
    """The caller's client, or one of our own on the caller's cluster. Either brings its own security."""
    kind = type(target).__name__
    if getattr(target, "asynchronous", False):
        raise ClusterError(f"The {kind} is asynchronous. Give one that was made with asynchronous=False.")
    status = getattr(target, "status", None)
    if (status := getattr(status, "name", status)) in ("closing", "closed", "stopped", "failed"):
        raise ClusterError(f"The {kind} given as scheduler is {status}. Start a new one.")
    if isinstance(target, Client):
        return target
    try:
        return Client(target, set_as_default=False)
    except (OSError, RuntimeError, TypeError) as error:
        raise ClusterError(
            f"The {kind} cannot be joined ({error}). Give a Client of it as scheduler."
        ) from None


def _join(settings: ClusterSettings) -> Client:
    (address, security), timeout = joining_security(settings), settings.connect_timeout
    try:
        _await_greeting(address, timeout)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", VersionMismatchWarning)  # check_workers names those that matter
            return Client(address, timeout=timeout, security=security, set_as_default=False)
    except Exception as error:  # an address can be wrong in many ways, each with an error of its own
        check = "the address and the certificates" if security else "the address (tls:// if it is encrypted)"
        raise ClusterError(
            f"No dask scheduler answers at {address} ({str(error) or type(error).__name__}). "
            f"Check {check}, or leave out --scheduler to work on this machine."
        ) from None


def _await_greeting(address: str, timeout: float) -> None:
    """A scheduler speaks first. dask would wait for ever on a port that accepts and stays silent."""
    scheme, place = parse_address(address)
    # A refusal is left to dask, which tries again in case the scheduler is just starting.
    with suppress(ConnectionError):
        if scheme == "tcp":
            with socket.create_connection(parse_host_port(place, 8786), timeout) as connection:
                connection.recv(1)


def _quiet() -> AbstractContextManager[None]:
    """dask logs every lost connection with a traceback. What matters reaches the user as an error."""
    parts = [name for name in logging.root.manager.loggerDict if name.startswith("distributed.")]
    return log_level(logging.CRITICAL + 1, "distributed", "dask_jobqueue", "tornado", *parts)
