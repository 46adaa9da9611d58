"""Now in the engine."""

from vhbb_decorr.engine.asimov import asimov_significance

__all__ = ["asimov_significance"]
