"""Now in templates/varied_histograms.py."""

from vhbb_decorr.templates.varied_histograms import entries, fill_sources

__all__ = ["entries", "fill_sources"]
