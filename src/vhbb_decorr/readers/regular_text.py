"""The fast way through a CSV file in which every line below the header is one row.

It gives what the tolerant reader gives, or nothing. Only numbers with one reading are parsed here.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_LEAST = 2**21  # bytes, below which loading the kernels takes longer than the tolerant reader
_TRIAL = 2**16  # bytes that show which columns hold text
_BLOCK = 2**20

Cells = dict[int, np.ndarray | pa.ChunkedArray]
"""Each column by its place: numbers, or text that is yet to be parsed."""


def read_regular(
    raw: bytes, start: int, separator: str, header: Sequence[str]
) -> tuple[Cells, set[str]] | None:
    """The columns of the UTF-8 text from `start` on, and the decimal marks that their numbers prove."""
    stop = len(raw)
    while stop > start and raw[stop - 1] in b"\r\n":
        stop -= 1
    if separator == " " or stop - start <= _LEAST:
        return None
    from vhbb_decorr.readers import text_kernels as kernels

    text = np.frombuffer(raw if raw.endswith(b"\n") else raw + b"\n", np.uint8)
    edges = [start]
    while (edge := raw.find(b"\n", edges[-1] + (_BLOCK if edges[1:] else _TRIAL), stop)) > 0:
        edges.append(edge + 1)
    blocks = [text[first:last] for first, last in pairwise([*edges, raw.find(b"\n", stop) + 1 or len(text)])]
    is_text = np.zeros(len(header), bool)

    def parse(index: int) -> np.ndarray:
        return kernels.parse_lines(blocks[index], ord(separator), is_text, table, rows[index], edges[index])

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        rows = np.cumsum([0, *pool.map(lambda block: np.count_nonzero(block == ord("\n")), blocks)])
        table = np.empty((len(header), rows[-1]))
        is_text |= (parse(0) & kernels.OTHER) > 0
        while True:  # once more if a column holds something else further down
            seen = np.bitwise_or.reduce(list(pool.map(parse, range(len(blocks)))))
            if (seen & kernels.IRREGULAR).any():
                return None
            if not (unsure := ~is_text & ~np.isin(seen, kernels.SURE)).any():
                break
            is_text |= unsure
    cells: Cells = {}
    for place, values in enumerate(table):
        if is_text[place]:
            buffers = map(pa.py_buffer, kernels.gather(text, values.view(np.int64)))
            cells[place] = pa.chunked_array([pa.LargeStringArray.from_buffers(len(values), *buffers)])
        else:
            cells[place] = values if seen[place] else values.astype(np.int64)
    if is_text[0] and _has_other_lines(cells[0], header[0]):
        return None
    return cells, {mark for mark, bit in kernels.MARKS.items() if (seen & bit).any()}


def _has_other_lines(first: pa.ChunkedArray, name: str) -> bool:
    """Whether any line may be a remark, or the header again."""
    starts = pc.utf8_ltrim(pc.utf8_trim_whitespace(first), " \ufeff")
    return pc.any(pc.starts_with(starts, "#")).as_py() or pc.any(pc.equal(starts, name)).as_py()
