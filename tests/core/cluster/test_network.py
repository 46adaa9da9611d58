"""Workers with networks of their own, as on other machines. Without `.ci/with-services` this test skips."""

import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import dask
import pytest
from distributed import LocalCluster

from tests.core.cluster.test_services import service
from tests.core.selection.toys import client, dataset, events, select, write  # noqa: F401
from vhbb_decorr import load_config
from vhbb_decorr.cluster import tasks
from vhbb_decorr.cluster.live_workers import check_workers
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.store.event_store import read_events

SUBNET = "192.0.2"  # reserved for examples, and here it exists only on our own bridge
# The least that dask allows, where its defaults are 30 s.
HASTY = {"distributed.comm.timeouts.tcp": "11s", "distributed.comm.timeouts.connect": "5s"}


def ip(*lines):
    subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)


@pytest.fixture
def cluster():
    service("VHBB_OWN_NETWORK")
    if subprocess.run(["ip", "link", "add", "name", "hub", "type", "bridge"]).returncode:
        pytest.skip("this kernel makes no bridge")
    ip(f"address add {SUBNET}.1/24 dev hub", "link set hub up")
    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with dask.config.set(HASTY), LocalCluster(n_workers=0, host=f"{SUBNET}.1", **options) as cluster:
        yield cluster
    ip("link delete hub")


@contextmanager
def machine(cluster, number, hidden=None):
    """A worker behind the link `cable{number}`. It finds an empty folder of its own at `hidden`."""
    script = f"""
        echo; read connected
        ip link set lo up && ip address add {SUBNET}.{number}/24 dev card && ip link set card up || exit
        [ -z "$1" ] || mount -t tmpfs none "$1" || exit
        exec "$0" -m distributed.cli.dask_worker {cluster.scheduler_address} --host {SUBNET}.{number} \
            --name {number} --nthreads 1 --no-nanny --no-dashboard --memory-limit 0
    """
    timeouts = {f"DASK_{key.upper().replace('.', '__')}": value for key, value in HASTY.items()}
    with subprocess.Popen(
        ["unshare", "--net", "--mount", "sh", "-c", script, sys.executable, hidden or ""],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | timeouts,
    ) as worker:
        try:
            worker.stdout.readline()
            cable = f"cable{number}"
            ip(
                f"link add {cable} type veth peer name card netns {worker.pid}",
                f"link set {cable} master hub up",
            )
            worker.stdin.close()
            yield worker
        finally:
            worker.kill()


def test_a_worker_that_is_cut_off_changes_nothing(cluster, select, tmp_path, monkeypatch):  # noqa: F811
    fileset = {"toy": dataset(write(tmp_path / "a.root", events(0, 2400), [1000]))}
    varied = {"systematics": [{"type": "jet_scale", "name": "j", "size": 0.1}]}
    undisturbed = select(fileset, **varied)
    (out := tmp_path / "out").mkdir()
    drain, left, checks = tasks._drain, [], []

    def written():
        return len(list(out.glob("chunks/events/[!.]*")))

    def drain_and_cut(finished):
        """When the worker holds a result that is yet to be fetched. No FIN or RST tells of the cut."""
        done, deadline = drain(finished), time.monotonic() + 120
        if written() and not left:
            # No further task is handed out meanwhile, so the other worker cannot finish them all.
            while 2 not in [w.name for f in done for w in cluster.scheduler.tasks[f.key].who_has.copy()]:
                assert time.monotonic() < deadline
                done += drain(finished)
            ip("link set cable2 down")
            left.append(60 - written())
            checks.append(aside.submit(check_workers, joined, 60))  # as a command that starts now does
        return done

    monkeypatch.setattr(tasks, "_drain", drain_and_cut)
    config = load_config(
        {"input": {"chunksize": 40}, "cluster": {"scheduler": cluster.scheduler_address}} | varied
    )
    with (
        machine(cluster, 2),
        machine(cluster, 3, hidden=out),
        connect(config.cluster) as joined,
        ThreadPoolExecutor() as aside,
    ):
        joined.wait_for_workers(2, timeout=300)
        (out / "mark").touch()
        assert sorted(joined.run(os.path.exists, str(out / "mark")).values()) == [False, True]
        selection = select_events(load_fileset(fileset), config, out, joined)
    assert left[0] > 0 and checks[0].exception() is None
    assert selection == undisturbed.selection
    assert read_events(out).nominal.equals(undisturbed.table)
    assert read_events(out).variations["j_up"].equals(undisturbed.variations["j_up"])
