"""TLS for the clusters that we start or join."""

import ssl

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
    own = {
        f"tls_{role}_{key}": files[key]
        for role in ("client", "scheduler", "worker")
        for key in ("cert", "key")
    }
    security = Security(require_encryption=True, tls_ca_file=files["ca_file"], **own)
    try:
        security.get_connection_args("client")
    except (OSError, ssl.SSLError) as error:
        raise ConfigError(
            f"cluster.certificates: cannot be used ({error}). Check that {', '.join(filter(None, files.values()))} "
            "exist, are in PEM format and belong together."
        ) from None
    return security
