from tests.core.selection.toys import client
from tests.runs import finished

__all__ = ["client", "finished"]
