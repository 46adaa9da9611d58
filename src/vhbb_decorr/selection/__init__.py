"""From a fileset to the event table."""
