"""The errors that a caller can catch. Each message names the cause and, where there is one, the cure."""


class VhbbError(Exception):
    """A problem that the user can put right; the command line prints it without a traceback."""


class ConfigError(VhbbError, ValueError):
    """A config, fileset, option or expression is not valid."""


class InputError(VhbbError, ValueError):
    """Events or a table cannot be read, or cannot be used as they are."""


class MethodError(VhbbError, ValueError):
    """A plugin is unknown, broken or cannot do what was asked of it."""


class DeviceError(VhbbError):
    """The requested device is absent."""


class ClusterError(VhbbError):
    """The dask cluster cannot be reached or cannot do the work."""


class FitError(VhbbError):
    """A fit cannot be built or did not converge."""


class StorageError(VhbbError):
    """A stored result cannot be read or written."""


class AnalysisWarning(UserWarning):
    """The work went on, but its result needs a second look."""
