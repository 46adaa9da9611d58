"""The processor for flat ntuples."""

from vhbb_processors.table.processor import TableProcessor

__all__ = ["TableProcessor"]  # pickles name it by this module
