"""TLS for the clusters that we start or join."""

import copy
import os
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distributed.security import Security

from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.foundation.errors import ConfigError


def own_security(settings: ClusterSettings) -> Security | None:
    """For a cluster that we start."""
    if settings.certificates:
        return _from_files(settings)
    return Security.temporary() if settings.security else None


def joining_security(settings: ClusterSettings) -> tuple[str, Security | None]:
    """The scheduler's address with its scheme, and what to present there."""
    address = settings.scheduler or ""
    scheme, _, place = address.rpartition("://")
    if not (scheme in ("tls", "wss") or settings.security or settings.certificates):
        return address, None
    if scheme in ("tcp", "ws"):
        raise ConfigError(f"The config asks for TLS, but {address} is not encrypted. Write tls://{place}.")
    security = _from_files(settings) if settings.certificates else Security()
    files = security.get_tls_config_for_role("client")
    if not (files["ca_file"] and files["cert"]):
        raise ConfigError(
            f"The scheduler {address} needs certificates. Name them under cluster.certificates in the config, "
            "or under distributed.comm.tls in dask's. In Python, you can give your own Client as scheduler."
        )
    return f"{scheme or 'tls'}://{place}", security


def _from_files(settings: ClusterSettings) -> Security:
    assert settings.certificates is not None
    files = {key: path and str(path) for key, path in settings.certificates}
    by_role = {
        f"tls_{role}_{key}": files[key]
        for role in ("client", "scheduler", "worker")
        for key in ("cert", "key")
    }
    security = Security(require_encryption=True, tls_ca_file=files["ca_file"], **by_role)
    try:
        security.get_connection_args("client")
    except (OSError, ssl.SSLError) as error:
        raise ConfigError(
            f"cluster.certificates: cannot be used ({error}). Check that {', '.join(filter(None, files.values()))} "
            "exist, are in PEM format and belong together."
        ) from None
    return security


@contextmanager
def keys_in_files(security: Any, shared: Path | str) -> Iterator[Any]:
    """Batch jobs need keys as files. Those that are only in memory stay in `shared` until the block ends."""
    security = Security.temporary() if security is True else security
    keys = security.get_tls_config_for_role("worker") if isinstance(security, Security) else {}
    if not (held := {name: text for name, text in keys.items() if text and "\n" in text}):
        yield security
        return
    security = copy.copy(security)
    with ExitStack() as stack:
        for name, text in held.items():
            folder = Path(os.path.expandvars(shared)).expanduser()
            file = stack.enter_context(
                tempfile.NamedTemporaryFile("w", prefix=".vhbb-decorr-key-", dir=folder)
            )
            file.write(text)
            file.flush()
            setattr(security, "tls_ca_file" if name == "ca_file" else f"tls_worker_{name}", file.name)
        yield security
