"""The earlier place of these names."""

from vhbb_decorr.readers.rows import JoinedRows, join
from vhbb_decorr.readers.tables import Source, Tables, list_sources

__all__ = ["JoinedRows", "Source", "Tables", "join", "list_sources"]
