import functools
import http.server
import re
import threading
import types
from pathlib import Path

import pytest
import uproot

from tests.core.selection.toys import assert_same_physics, dataset, events, write
from vhbb_decorr import InputError
from vhbb_decorr.selection.fileset import files as retries

POINTER = b"version https://git-lfs.github.com/spec/v1\noid sha256:4d7a\nsize 12345\n"


def damage_last_basket(path):
    with uproot.open(path) as file:
        branch = file["Events/Jet_eta"]
        middle = branch.member("fBasketSeek")[branch.num_baskets - 1] + 200
    content = bytearray(path.read_bytes())
    content[middle : middle + 8] = bytes(255 - byte for byte in content[middle : middle + 8])
    path.write_bytes(content)


DAMAGE = {
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-100]),
    "Git LFS pointer": lambda path: path.write_bytes(POINTER),
    "no bytes": lambda path: path.write_bytes(b""),
    "neither a ROOT nor": lambda path: path.write_bytes(b"<html>404</html>"),
    "No such file": Path.unlink,
    "holds no tree": lambda path: write(path, None),
    "'Jet_eta' cannot be read": damage_last_basket,
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_a_bad_file_stops_the_run_or_is_left_out_of_everything(select, clean, tmp_path, cause):
    good, bad = write(tmp_path / "good.root", events(), [1000]), tmp_path / "bad.root"
    write(bad, events(400, 1000), [5000], basket=300)
    DAMAGE[cause](bad)
    with pytest.raises(InputError, match=f"bad.root: .*{cause}.*--skip-bad-files"):
        select(dataset(bad, good), input={"chunksize": 300})
    outcome = select(dataset(bad, good), input={"chunksize": 300, "skip_bad_files": True})
    assert outcome.table.equals(clean.table)
    assert (outcome.cutflow, outcome.selection.yields) == (clean.cutflow, clean.selection.yields)
    ((name, file, reason),) = (item.values() for item in outcome.selection.skipped_files)
    assert (name, file, cause in reason) == ("toy", str(bad), True)
    assert "1 of 2 files could not be read" in outcome.notes


def test_skipping_never_hides_a_wrong_result(select, clean, tmp_path):
    skip, gone = {"skip_bad_files": True}, tmp_path / "gone.root"
    good = write(tmp_path / "good.root", events(), [1000])
    with pytest.raises(InputError, match="none of its files can be read"):
        select(dataset(gone), input=skip)
    with pytest.raises(InputError, match="no branch 'Jet_eta'"):
        select(dataset(good, write(tmp_path / "b.root", events(Jet_eta=None), [1])), input=skip)
    with pytest.raises(InputError, match=r"gone\.root, whose share is unknown"):
        select(dataset(write(tmp_path / "c.root", events()), gone, sumw=900), input=skip)
    assert select(dataset(gone, good), input=skip | {"max_files": 1}).table.equals(clean.table)


def test_a_file_replaced_under_its_name_is_read_afresh(select, clean, tmp_path):
    path = write(tmp_path / "a.root", events(0, 100), [7])
    assert select(dataset(path), tmp_path / "out").cutflow["all"] == 100
    write(path, events(), [1000])
    assert select(dataset(path), tmp_path / "out").table.equals(clean.table)


class RangeHandler(http.server.SimpleHTTPRequestHandler):
    def do_GET(self):
        asked = re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        path = Path(self.translate_path(self.path))
        if not (asked and path.is_file()):
            return super().do_GET()
        content = path.read_bytes()
        start, stop = int(asked[1]), min(int(asked[2]) + 1, len(content))
        self.send_response(206)
        self.send_header("Content-Range", f"bytes {start}-{stop - 1}/{len(content)}")
        self.send_header("Content-Length", str(stop - start))
        self.end_headers()
        self.wfile.write(content[start:stop])

    def log_message(self, *_):
        pass


def test_urls_and_their_globs(select, clean, tmp_path, monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0.01,))
    write(tmp_path / "a.root", events(0, 150), [400])
    write(tmp_path / "b.root", events(150, 400), [600])
    handler = functools.partial(RangeHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        try:
            assert_same_physics(select(dataset(f"{url}/*.root")), clean)
            with pytest.raises(InputError, match=r"c\.root: the server does not deliver it .*404"):
                select(dataset(f"{url}/c.root"))
        finally:
            server.shutdown()
    with pytest.raises(InputError, match="its protocol cannot be used here"):
        select(dataset("nonesuch://127.0.0.1/a.root"))


def test_a_server_that_fails_for_a_moment_loses_no_file(select, clean, tmp_path, monkeypatch):
    write(tmp_path / "a.root", events(), [1000])
    healthy, pauses = threading.Event(), []

    class Flaky(RangeHandler):
        def parse_request(self):
            if super().parse_request() and not healthy.is_set():
                self.send_error(503)
            return healthy.is_set()

    def pause(seconds):
        pauses.append(seconds)
        healthy.set()

    def fail_again(events):
        healthy.clear()

    monkeypatch.setattr(retries, "time", types.SimpleNamespace(sleep=pause))
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(Flaky, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        files = dataset(f"http://127.0.0.1:{server.server_port}/a.root")
        try:
            outcome = select(files, vet=fail_again, input={"skip_bad_files": True})
        finally:
            server.shutdown()
    assert_same_physics(outcome, clean)
    assert pauses == [retries.PAUSES[0]] * 2  # in the survey, and in the chunk
