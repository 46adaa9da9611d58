"""TTrees and RNTuples. The member `fE` of an object `jet` is the branch `jet.fE`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import awkward as ak
import numpy as np
import uproot
from uproot.interpretation.identify import UnknownInterpretation
from uproot.interpretation.objects import CannotBeAwkward

from vhbb_decorr.foundation.errors import InputError
from vhbb_decorr.readers.baskets import Outline, PlainBranch, index_names, read_outline, stored_friends
from vhbb_decorr.readers.faults import Fault, reading
from vhbb_decorr.readers.trees import Friend, Kind, Tree, content_identity, dotted_spellings

OLD_ZIP = 3  # ROOT's number for the algorithm
REWRITE = "The file is sound: copy it with RDataFrame's Snapshot."
_SHIFTED = (
    "it was added to the RNTuple after the first entry, and hadd then stored the zeros before it, so uproot would "
    f"shift its values. {REWRITE} Or use the files that were merged."
)
_NUMBER = re.compile(
    r"bool|float|double|(std::)?u?int\d+_t|(Float16|Double32)_t|char|ROOT::[\w:]*RNTupleCardinality<.*>"
)
_TEXT = re.compile(r"char\*|std::string|TString")
_WRAPPER = re.compile(r"std::(?:optional|atomic|unique_ptr)<(.*)>")
_LIST = re.compile(r"(?:std::vector|std::array|ROOT::VecOps::RVec)<([^,]*)(?:,\s*\d+)?>")

Source = tuple[Any, tuple[str, ...]]
"""uproot's branch or field, and the members to take from what it holds."""


class RootTree(Tree):
    """A TTree or an RNTuple of a `RootFile`. One that is `absent`, as after a skim that left nothing, is empty."""

    notes: list[str]

    def __init__(self, file: Any, name: str, absent: bool = False) -> None:
        self._file, self.directory, self.notes = file, file.directory, []
        self._outline: Outline | None = None
        self.stored_friends: list[Friend] = []
        if not absent and (key := self.directory.key(name)).fClassName in ("TTree", "TNtuple", "TNtupleD"):
            self._record = key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes()
            record = self._record, key.fKeylen
            self._outline = read_outline(*record) if key.fClassName == "TTree" else None
            self.is_ttree, self.stored_friends, self.index = (
                True,
                stored_friends(*record),
                index_names(*record),
            )
        outline = self._outline
        self._tree: Any = None if absent or outline else self.directory[name]
        weight = outline.weight if outline else 1
        self._flat_members: set[str] = set()
        self._sources: dict[str, Source] = {}
        aliases: dict[str, str] = {}
        if isinstance(self._tree, uproot.TTree):
            aliases, weight = self._add_branches(), self._tree.member("fWeight")
        elif self._tree is not None:
            self._add_fields(self._tree, is_flat=True)
            aliases = dotted_spellings(self._sources)
        entries = outline.entries if outline else 0 if self._tree is None else self._tree.num_entries
        names = outline.names if outline else self._sources
        super().__init__(file.path, name, entries, _identity(self.directory.file), names, aliases)
        if weight != 1:
            self.notes.append(
                f"{self.path}: the tree '{name}' has the weight {weight:g}, which TTree::Draw applies and RDataFrame "
                "does not. Nor is it applied here: make it a factor of the dataset if it belongs there."
            )

    def _source(self, name: str) -> Source:
        if self._outline and name not in self._sources:
            plain = self._outline.branch(name)
            if plain and (plain.has_tables or plain.counter in (None, *self.names - {name})):
                lengths = partial(self._lengths, plain.counter or "")
                self._sources[name] = PlainBranch(plain, self.directory.file.source, lengths), ()
            else:
                with reading(f"the tree '{self.name}'"):
                    self._tree = self.directory[self.name] if self._tree is None else self._tree
                self._sources[name] = next(found for found in self._tree.branches if found.name == name), ()
        branch = self._sources[name][0]
        if name not in self.faults and not isinstance(branch, PlainBranch):
            cause = (
                _misread_branch(branch, self.entries, self._record)
                if self.is_ttree
                else self._late_field(name)[1]
            )
            if cause:
                self.faults[name] = Fault(cause)
                self.notes.append(f"{self.path}: the branch '{name}' is left out: {cause}")
        return self._sources[name]

    def _lengths(self, counter: str, start: int, stop: int) -> np.ndarray:
        return self.read(counter, start, stop).values

    def _late_field(self, name: str) -> tuple[bool, str | None]:
        found = (state for top, state in self._late_fields.items() if f"{name}.".startswith(f"{top}."))
        return next(found, (False, None))

    @cached_property
    def _late_fields(self) -> dict[str, tuple[bool, str | None]]:
        """The top fields that were added after the first entry. uproot puts zeros before their values.

        For each: whether it holds arrays, whose zeros uproot counts right only from entry 0; and its fault.
        """
        ntuple = self._tree
        found: dict[str, tuple[bool, str | None]] = {}
        fields, columns = ntuple.field_records, ntuple.column_records
        users = [*enumerate(column.field_id for column in columns)]
        users += [(alias.physical_id, alias.field_id) for alias in ntuple.alias_column_records]
        for place, field in users:
            if not (zeros := columns[place].first_element_index):
                continue
            width = fields[field].repetition or 1
            while (parent := fields[field].parent_field_id) != field:
                field, width = parent, width * (fields[parent].repetition or 1)
            ranges = [cluster[place] for cluster in ntuple.page_link_list if place < len(cluster)]
            stored = sum(page.num_elements for part in ranges for page in part.pages)
            is_shifted = stored and 0 < zeros < 2**63 and zeros + stored > width * self.entries
            is_array, fault = found.get(fields[field].field_name, (False, None))
            found[fields[field].field_name] = is_array or width > 1, _SHIFTED if is_shifted else fault
        return found

    def _add_branches(self) -> dict[str, str]:
        """A split object's parts keep their own names, unless several objects have parts of one name."""
        found = [
            (top, part) for top in self._tree.branches for part in (top, *top.itervalues(recursive=True))
        ]
        counts, aliases = Counter(branch.name for _, branch in found), {}
        known: dict[tuple[Any, ...], list[tuple[tuple[str, ...], bool]]] = {}
        for top, branch in found:
            name, whole = branch.name, top.name.rstrip(".")
            if branch is not top and not name.startswith(f"{whole}."):
                name = f"{whole}.{name}" if counts[name] > 1 else name
                aliases[f"{whole}.{branch.name}"] = name
            self._sources.setdefault(name, (branch, ()))
            # PHYSLITE has a thousand branches of a few dozen types.
            held = tuple(branch.member(key, none_if_missing=True) for key in ("fClassName", "fID", "fType"))
            if held not in known or not held[0]:
                known[held] = _members(branch)
            for members, is_flat in known[held]:
                self._sources.setdefault(member := ".".join([name, *members]), (branch, members))
                self._flat_members.update([member] * is_flat)
        return aliases

    def _add_fields(self, parent: Any, is_flat: bool) -> None:
        for field in parent.fields:
            if field.path is None:  # one of a variant's types
                continue
            self._sources[field.path] = field, ()
            inner = _unwrapped(_LIST, _unwrapped(_WRAPPER, field.typename))
            if _NUMBER.fullmatch(inner) or _TEXT.fullmatch(inner):
                self._flat_members.update([field.path] * is_flat)
            else:  # listing members makes uproot search all fields: ten seconds if done for all of NanoAOD
                self._add_fields(field, is_flat and field.record.struct_role == 2)  # a record, and no list

    def title(self, name: str) -> str:
        branch = self._source(self.branch_name(name))[0]
        return (branch.title if self.is_ttree else branch.description) or ""

    def sibling(self, name: str) -> Tree | None:
        return self._file.find(name)

    def stored_number(self, where: str) -> float | None:
        return self._file.number(where)

    def boundaries(self, names: Iterable[str]) -> list[int]:
        if not self.is_ttree:
            return sorted(cluster.num_first_entry for cluster in getattr(self._tree, "cluster_summaries", ()))
        edges = [set(map(int, self._source(self.branch_name(name))[0].entry_offsets)) for name in names]
        return sorted(set.intersection(*edges)) if edges else []

    def branch_kind(self, name: str) -> Kind:
        branch, members = self._source(name)
        if members:
            return "number" if name in self._flat_members else None
        if branch.branches if self.is_ttree else name not in self._flat_members:
            return None
        held = _unwrapped(_WRAPPER, branch.typename)
        return "number" if _NUMBER.fullmatch(held) else "text" if _TEXT.fullmatch(held) else None

    def branch_array(self, name: str, start: int, stop: int) -> ak.Array:
        branch, members = self._source(name)
        if fault := self.faults.get(name):
            raise InputError(f"{self.path}, column '{name}': {fault.cause}")
        first = 0 if not self.is_ttree and self._late_field(name)[0] else start
        with reading(f"the branch '{name}'"):
            try:
                array = branch.array(entry_start=first, entry_stop=stop, array_cache=None)
            except (UnknownInterpretation, CannotBeAwkward, NotImplementedError):
                raise InputError(
                    f"{self.path}: uproot cannot read the type of the branch '{name}', {branch.typename:.80}. "
                    "Write the numbers that you need of it to branches of their own."
                ) from None
            if len(array) != stop - first:
                raise ValueError(f"it has {len(array)} entries where {stop - first} should be")
        array = array[start:] if first < start else array
        return ak.to_packed(array[members]) if members else array


def _misread_branch(branch: Any, entries: int, record: bytes) -> str | None:
    """Why uproot would fail on a sound branch, or give other values than ROOT."""
    features = branch.member("fIOFeatures", none_if_missing=True)
    unwritten = branch.member("fBasketEntry")[branch.member("fWriteBasket") :][:1] != branch.num_entries
    base = branch
    while base.classname != "TBranch":
        base = base.bases[0]
    # A TBranch ends in the name of its baskets' file, which uproot skips. An empty name is a zero.
    if base.num_bytes and record[base.cursor.index + base.num_bytes - 1]:
        return f"its baskets lie in another file (TBranch::SetFile), which uproot does not follow. {REWRITE}"
    if features and features.member("fIOBits") and (branch.member("fEntryOffsetLen") or unwritten.any()):
        return f"it was written with kGenerateOffsetMap, which uproot cannot read in such a tree. {REWRITE}"
    if branch.member("fCompress") // 100 == OLD_ZIP:
        return f"uproot cannot unpack ROOT's old compression (300 to 309). {REWRITE}"
    if not branch.branches and branch.num_entries < entries:
        return (
            f"it has {branch.num_entries:,} entries and the tree has {entries:,}, so they belong to other events. "
            "Fill every branch for every event."
        )
    return None


def _unwrapped(wrapper: re.Pattern[str], typename: str) -> str:
    return match[1].strip() if (match := wrapper.fullmatch(typename)) else typename


def _members(branch: Any) -> list[tuple[tuple[str, ...], bool]]:
    """The numbers inside a branch of unsplit objects or of several leaves, and whether each is no list."""
    holds_objects = branch.classname != "TBranch"
    if branch.branches or not (holds_objects or len(branch.member("fLeaves")) > 1):
        return []
    with suppress(Exception):  # uproot cannot interpret every class, and few of them are ever asked for
        return [found for found in _walk(branch.interpretation.awkward_form(branch.file), (), 0) if found[0]]
    return []


def _walk(form: Any, members: tuple[str, ...], depth: int) -> Iterator[tuple[tuple[str, ...], bool]]:
    if form.is_record:
        for name in form.fields:
            if not name.startswith("@") and name not in ("fUniqueID", "fBits"):  # ROOT's own bookkeeping
                yield from _walk(form.content(name), (*members, name), depth)
    elif form.is_numpy:
        yield members, depth == 0 and not form.inner_shape
    elif form.is_list and depth == 0 and form.parameter("__array__") != "string":
        yield from _walk(form.content, members, 1)


def _identity(file: Any) -> bytes:
    """Some versions of ROOT give every RNTuple file a UUID of zeros."""
    if any(file.uuid.bytes):
        return file.uuid.bytes
    return content_identity(lambda *span: bytes(file.source.chunk(*span).raw_data), file.fEND, 16)
