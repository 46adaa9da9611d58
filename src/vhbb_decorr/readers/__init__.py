"""Every file format, opened as columns."""
