from tests.core.selection.toys import clean, client, select

__all__ = ["clean", "client", "select"]
