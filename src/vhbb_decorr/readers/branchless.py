"""Options with which uproot gives the first TTree that is asked for without its branches.

coffea's Runner opens a chunk's tree and describes every branch, also for a processor that reads for itself.
"""

from typing import Any

import uproot

from vhbb_decorr.readers.baskets import without_branches


def branchless_once() -> dict[str, Any]:
    """For `uproot.open`. After that first tree the file is an ordinary one, and gives the same tree whole."""
    return {"custom_classes": _Classes(), "object_cache": None}


class _Classes(dict[str, Any]):
    def __init__(self) -> None:
        super().__init__(uproot.classes, TTree=_Branchless)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Classes, ()  # uproot makes some of its classes at run time, and those do not pickle


class _Branchless(uproot.model.Model):
    @classmethod
    def read(cls, chunk: Any, cursor: Any, context: Any, file: Any, *rest: Any, **named: Any) -> Any:
        file.custom_classes = None
        if context["TKey"].fClassName == "TTree" and (record := without_branches(chunk.raw_data.tobytes())):
            chunk = uproot.source.chunk.Chunk.wrap(chunk.source, record)
        return file.class_named("TTree").read(chunk, cursor, context, file, *rest, **named)
