"""TTrees and RNTuples. The member `fE` of an object `jet` is the branch `jet.fE`."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import awkward as ak
import uproot

from vhbb_decorr.readers.baskets import Outline, PlainBranch, read_outline
from vhbb_decorr.readers.faults import reading
from vhbb_decorr.readers.trees import Kind, Tree, content_identity, dotted_spellings

_TREE_CLASSES = ("TTree", "TNtuple", "TNtupleD", "ROOT::RNTuple", "ROOT::Experimental::RNTuple")
_NUMBER = re.compile(
    r"bool|float|double|(std::)?u?int\d+_t|(Float16|Double32)_t|char|ROOT::[\w:]*RNTupleCardinality<.*>"
)
_TEXT = re.compile(r"char\*|std::string|TString")
_WRAPPER = re.compile(r"std::(?:optional|atomic|unique_ptr)<(.*)>")
_LIST = re.compile(r"(?:std::vector|std::array|ROOT::VecOps::RVec)<([^,]*)(?:,\s*\d+)?>")

Source = tuple[Any, tuple[str, ...]]
"""uproot's branch or field, and the members to take from what it holds."""


def tree_names(directory: Any) -> list[str]:
    with reading("the list of trees"):
        classes = directory.classnames(cycle=False)
    return [name for name, kind in classes.items() if kind in _TREE_CLASSES]


class RootTree(Tree):
    """A TTree or an RNTuple. One that is `absent`, as after a skim that left nothing, is empty."""

    def __init__(self, path: str, name: str, directory: Any, absent: bool = False) -> None:
        self.directory = directory
        self._outline = outline = None if absent else _outline(directory.key(name))
        self._tree: Any = None if absent or outline else directory[name]
        self.is_ttree = bool(outline) or isinstance(self._tree, uproot.TTree)
        self._flat_members: set[str] = set()
        self._sources: dict[str, Source] = {}
        aliases: dict[str, str] = {}
        if isinstance(self._tree, uproot.TTree):
            aliases = self._add_branches()
        elif self._tree is not None:
            self._add_fields(self._tree, is_flat=True)
            aliases = dotted_spellings(self._sources)
        entries = outline.entries if outline else 0 if self._tree is None else self._tree.num_entries
        names = outline.names if outline else self._sources
        super().__init__(path, name, entries, _identity(directory.file), names, aliases)

    def _source(self, name: str) -> Source:
        if self._outline and name not in self._sources:
            if plain := self._outline.branch(name):
                self._sources[name] = PlainBranch(plain, self.directory.file.source), ()
            else:
                self._tree = self.directory[self.name] if self._tree is None else self._tree
                self._sources[name] = next(found for found in self._tree.branches if found.name == name), ()
        return self._sources[name]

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
        if name not in tree_names(self.directory):
            return None
        with reading(f"the tree '{name}'"):
            return RootTree(self.path, name, self.directory)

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
        with reading(f"the branch '{name}'"):
            array = branch.array(entry_start=start, entry_stop=stop, array_cache=None)
            if len(array) != stop - start:
                raise ValueError(f"it has {len(array)} entries where {stop - start} should be")
        return ak.to_packed(array[members]) if members else array


def _outline(key: Any) -> Outline | None:
    if key.fClassName != "TTree":
        return None
    return read_outline(key.get_uncompressed_chunk_cursor()[0].raw_data.tobytes(), key.fKeylen)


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
