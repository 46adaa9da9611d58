"""The package's version. A stored result of another version is made again when it is asked for."""

__version__ = "0.3.0"
