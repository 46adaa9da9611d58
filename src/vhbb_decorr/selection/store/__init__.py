"""The event table on disk."""
