"""A real scheduler with workers in processes of their own."""

import os
import socket
import subprocess
import sys
import threading
import time

import pytest
from distributed import Client

from tests.core.selection.toys import dataset, events, write
from vhbb_decorr import ClusterError, InputError, load_config
from vhbb_decorr.cluster import tasks
from vhbb_decorr.cluster.gpu_slots import gpu_slot
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.config.cluster_settings import ClusterSettings
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.store.event_store import read_events


@pytest.fixture(scope="module")
def cluster():
    with connect(ClusterSettings(workers=2)) as client:
        yield client


@pytest.fixture
def joining(cluster):
    cluster.wait_for_workers(2)
    return ClusterSettings(scheduler=cluster.scheduler.address)


def test_another_version_on_a_worker(cluster, joining):
    def set_version(version):
        import vhbb_decorr.cluster.tasks

        vhbb_decorr.__version__ = vhbb_decorr.cluster.tasks.__version__ = version

    cluster.run(set_version, "0.0.9")
    try:
        with (
            pytest.raises(ClusterError, match=r"worker tcp://.* has vhbb-decorr 0\.0\.9"),
            connect(joining),
        ):
            pass
        with pytest.raises(ClusterError, match=r"has vhbb-decorr 0\.0\.9"):  # as when it joins later
            list(run_tasks(cluster, abs, [1]))
    finally:
        cluster.run(set_version, tasks.__version__)


def test_a_plugin_that_workers_lack(cluster, tmp_path, monkeypatch):
    (tmp_path / "only_here.py").write_text("def work(item): return item")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ClusterError, match=r"lacks a package .*only_here"):
        list(run_tasks(cluster, __import__("only_here").work, [1]))


def test_every_item_comes_back_once_and_errors_as_they_are(cluster):
    assert sorted(run_tasks(cluster, abs, range(-600, 0), bundle=8)) == [(n, -n) for n in range(-600, 0)]

    def fail(error):
        raise error("as raised") from (Exception(threading.Lock()) if error is InputError else None)

    for error in (InputError, OSError, KeyError):
        with pytest.raises(error, match="as raised"):
            list(run_tasks(cluster, fail, [error]))


def test_a_worker_keeps_nothing_of_an_earlier_command(cluster):
    def counted(_, calls=[]):  # noqa: B006
        calls.append(os.getpid())
        return len(calls)

    firsts = [[count for _, count in run_tasks(cluster, counted, range(20))].count(1) for _ in range(3)]
    assert set(firsts) <= {1, 2}  # once on each worker that took part


def test_a_large_function_travels_without_a_warning(cluster):
    table = bytes(12_000_000)
    assert list(run_tasks(cluster, lambda _: len(table), [0])) == [(0, 12_000_000)]


def test_a_killed_worker_changes_nothing(cluster, joining, tmp_path):
    fileset = load_fileset({"toy": dataset(write(tmp_path / "a.root", events(0, 2400), [1000]))})
    whole = select_events(fileset, load_config(), tmp_path / "whole", cluster)
    victim, left = min(cluster.run(os.getpid).values()), []

    def kill_midway():
        while len(done := list(tmp_path.glob("out/chunks/events/[!.]*"))) < 10:
            time.sleep(0.005)
        os.kill(victim, 9)
        left.append(60 - len(done))

    threading.Thread(target=kill_midway, daemon=True).start()
    with connect(joining) as client:
        selection = select_events(
            fileset, load_config({"input": {"chunksize": 40}}), tmp_path / "out", client
        )
    assert left[0] > 10
    assert selection == whole
    assert read_events(tmp_path / "out").nominal.equals(read_events(tmp_path / "whole").nominal)


def test_the_workers_of_a_node_take_different_gpus(cluster):
    cluster.wait_for_workers(2)
    slots = [
        cluster.submit(gpu_slot, workers=[name], pure=False).result() for name in [*cluster.nthreads()] * 2
    ]
    assert slots[:2] == slots[2:]
    assert len(set(slots)) == 2
    assert gpu_slot() is None


def test_an_item_that_kills_workers_is_named_and_spares_the_rest(cluster):
    def work(item):
        return os._exit(1) if item == "deadly" else item

    cluster.wait_for_workers(2)
    cluster.cluster.scheduler.allowed_failures = 0
    results = dict(run_tasks(cluster, work, ["deadly", *"abcdef"], survive=True))
    assert "while they held deadly" in str(results.pop("deadly"))
    assert results == {item: item for item in "abcdef"}
    with pytest.raises(ClusterError, match="while they held deadly"):
        list(run_tasks(cluster, work, ["deadly"]))


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_scheduler(listening):
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:  # it accepts, and never answers
            ours.listen()
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        settings = ClusterSettings(scheduler=address, connect_timeout=0.5)
        with pytest.raises(ClusterError, match=f"No dask scheduler answers at {address}"), connect(settings):
            pass


@pytest.fixture
def lone_scheduler():
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        port = ours.getsockname()[1]
    options = [
        "--host",
        "127.0.0.1",
        "--port",
        str(port),
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        yield process, f"tcp://127.0.0.1:{port}"
        process.kill()


def test_no_workers_and_then_no_scheduler(lone_scheduler):
    process, address = lone_scheduler
    settings = ClusterSettings(scheduler=address, connect_timeout=60, worker_timeout=0.3)
    with pytest.raises(ClusterError, match="has had no worker"), connect(settings):
        pass
    with Client(address, timeout=1, set_as_default=False) as client:
        tasks.patience[client] = 0.3
        with pytest.raises(ClusterError, match="has had no worker"):
            list(run_tasks(client, abs, [1]))
        tasks.patience[client] = 600
        threading.Timer(0.3, process.kill).start()
        with pytest.raises(ClusterError, match="scheduler was lost"):
            list(run_tasks(client, abs, [1]))


def test_a_script_needs_no_main_guard_and_hears_no_chatter(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\n"
        "from vhbb_decorr.cluster.session import ClusterSettings, connect\n"
        "before = dict(os.environ)\n"
        "with connect(ClusterSettings(workers=1)) as client:\n"
        "    print(client.submit(abs, -3).result())\n"
        "print(os.environ == before, os.path.basename(__file__))\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=300
    )
    assert (done.stdout, done.stderr) == ("3\nTrue script.py\n", "")
