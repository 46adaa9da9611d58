from tests.core.selection.toys import client

__all__ = ["client"]
