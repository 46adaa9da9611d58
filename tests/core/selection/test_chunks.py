"""How files are cut. No cluster may run beside these: its use of `random` upsets hypothesis."""

from hypothesis import given
from hypothesis import strategies as st

from vhbb_decorr import FileSummary
from vhbb_decorr.selection.coffea.chunks import split


@given(st.integers(0, 300), st.integers(1, 120), st.sets(st.integers(0, 300)))
def test_chunks_cover_each_entry_once(entries, size, boundaries):
    summary = FileSummary("Events", entries, b"", boundaries=sorted(b for b in boundaries if b <= entries))
    chunks = split(summary, size)
    assert [entry for start, stop in chunks for entry in range(start, stop)] == list(range(entries))
    assert all(0 < stop - start <= size for start, stop in chunks)


def test_chunks_end_where_baskets_do():
    summary = FileSummary("Events", 1000, b"", boundaries=range(0, 1001, 90))
    assert all(start % 90 == 0 for start, _ in split(summary, 300))
