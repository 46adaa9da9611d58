"""The caller's own client or cluster, TLS, and workers that leave or lack what a task needs."""

import os
import pickle
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from distributed.security import Security

from tests.core.selection.toys import dataset, events, write
from vhbb_decorr import Analysis, ClusterError, ConfigError, load_config
from vhbb_decorr.cluster import live_workers, tasks
from vhbb_decorr.cluster.live_workers import check_workers
from vhbb_decorr.cluster.session import connect
from vhbb_decorr.cluster.tasks import run_tasks
from vhbb_decorr.config.analysis_config import with_cluster
from vhbb_decorr.selection.fileset.loading import load_fileset
from vhbb_decorr.selection.selector import select_events
from vhbb_decorr.selection.store.event_store import Parts, read_events


def threads(**options):
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"n_workers": 1, "protocol": "tcp", "silence_logs": 60, "memory_limit": 0} | options
    return LocalCluster(
        host="127.0.0.1",
        processes=False,
        threads_per_worker=1,
        dashboard_address=None,
        scheduler_kwargs=scheduler,
        **options,
    )


@pytest.fixture(scope="module")
def encrypted():
    with threads(protocol="tls", security=Security.temporary()) as cluster:
        yield cluster


@pytest.fixture(scope="module")
def toy(tmp_path_factory):
    return {"toy": dataset(write(tmp_path_factory.mktemp("toy") / "a.root", events(), [1000]))}


def test_a_client_or_a_cluster_is_used_and_left_running(encrypted, toy, tmp_path):
    assert encrypted.scheduler_address.startswith("tls://127.0.0.1")
    with Client(encrypted, set_as_default=False) as client:
        for index, given in enumerate((client, encrypted)):
            before = encrypted.workers[0].state.executed_count
            counts = Analysis(tmp_path / str(index), scheduler=given).select(toy)
            assert counts["cutflow"]["toy"]["all"] == 400
            assert encrypted.workers[0].state.executed_count > before
            assert client.submit(abs, -index).result() == index
        config = with_cluster(load_config({"cluster": {"workers": 3}}), None, client)
        assert pickle.loads(pickle.dumps(config)).cluster.borrowed is None  # as a scan sends it to workers
        with pytest.raises(ConfigError, match=r"Analysis\(\.\.\., scheduler=client\)"):
            load_config({"cluster": {"scheduler": client}})
    with pytest.raises(ClusterError, match="is closed"):
        Analysis(tmp_path / "closed", scheduler=client).select(toy)
    with pytest.raises(ConfigError, match="an address, a dask Client or a cluster"):
        Analysis(tmp_path / "number", scheduler=8786).select(toy)


def test_a_tls_address(encrypted, tmp_path):
    def joined(owner, **keys):
        for name, text in owner.get_tls_config_for_role("client").items() if owner else ():
            if name != "ciphers":
                (tmp_path / name).write_text(text)
                keys.setdefault("certificates", {})[name] = tmp_path / name
        settings = {"scheduler": encrypted.scheduler_address, "connect_timeout": 60} | keys
        with connect(load_config({"cluster": settings}).cluster) as client:
            return list(run_tasks(client, abs, [-1]))

    assert joined(encrypted.security) == [(-1, 1)]
    with pytest.raises(ClusterError, match="and the certificates"):
        joined(Security.temporary(), connect_timeout=1)
    with pytest.raises(ConfigError, match="needs certificates"):
        joined(None)
    with pytest.raises(ConfigError, match="is not encrypted"):
        joined(None, scheduler=encrypted.scheduler_address.replace("tls", "tcp"), security=True)
    with pytest.raises(ConfigError, match="cannot be used"):
        joined(None, certificates={"ca_file": tmp_path / "absent", "cert": tmp_path / "absent"})


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs between processes")
def test_encrypted_workers_that_cannot_see_the_folder_send_their_parts(encrypted, toy, tmp_path, monkeypatch):
    config = load_config(
        {"input": {"chunksize": 150}, "systematics": [{"type": "jet_scale", "name": "j", "size": 0.1}]}
    )
    with Client(encrypted, set_as_default=False) as client:
        right = select_events(load_fileset(toy), config, tmp_path / "shared", client)
    (tmp_path / "theirs").mkdir()
    monkeypatch.chdir(tmp_path / "theirs")
    with connect(load_config({"cluster": {"workers": 1, "security": True}}).cluster) as client:
        assert client.scheduler.address.startswith("tls://")
        monkeypatch.chdir(tmp_path)
        assert select_events(load_fileset(toy), config, Path("/proc/self/cwd/sent"), client) == right
        write("here.root", events())
        skipping = load_config({"input": {"skip_bad_files": True}})
        with pytest.raises(ClusterError, match="is here, but a worker does not find it"):
            select_events(
                load_fileset({"a": dataset("/proc/self/cwd/here.root")}), skipping, tmp_path, client
            )
    assert list((tmp_path / "theirs").iterdir()) == []
    sent, shared = read_events("sent"), read_events("shared")
    assert sent.nominal.equals(shared.nominal)
    assert sent.variations["j_up"].equals(shared.variations["j_up"])
    assert Parts.of("sent").read(located=True).equals(Parts.of("shared").read(located=True))


def test_the_last_worker_leaves_with_a_result(monkeypatch):
    with threads() as cluster, Client(cluster, set_as_default=False) as client:
        drain = tasks._drain

        def drain_and_dismiss(finished):
            if done := drain(finished):
                cluster.sync(cluster.workers[0].close)
            return done

        monkeypatch.setattr(tasks, "_drain", drain_and_dismiss)
        tasks.patience[client] = 0.3
        with pytest.raises(ClusterError, match="has had no worker for"):
            list(run_tasks(client, abs, [1]))


def test_a_worker_that_is_heard_and_cannot_be_reached(monkeypatch):
    monkeypatch.setattr(tasks, "_STALLED", 0)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        refusal = f"{address} reaches the scheduler, but"
        with (
            threads(contact_address=address) as cluster,
            Client(cluster, set_as_default=False) as client,
            dask.config.set({"distributed.comm.timeouts.connect": "1500ms"}),
        ):
            with pytest.raises(ClusterError, match=refusal):
                check_workers(client, 60)
            with pytest.raises(ClusterError, match=refusal):  # as when it joins later
                list(run_tasks(client, abs, [1]))


def test_a_worker_that_dask_has_paused_for_good(monkeypatch):
    monkeypatch.setattr(live_workers, "_PAUSED", 0.5)
    with threads(memory_limit="10MB") as cluster, Client(cluster, set_as_default=False) as client:
        while cluster.workers[0].status.name != "paused":
            time.sleep(0.05)
        with pytest.raises(ClusterError, match=r"paused a worker .* 0\.01 GB"):
            list(run_tasks(client, abs, [1]))


def test_gpu_tasks_among_cpu_workers(encrypted):
    with Client(encrypted, set_as_default=False) as client:
        tasks.patience[client] = 0.3
        with pytest.raises(ClusterError, match="no worker with the resource GPU"):
            list(run_tasks(client, abs, [1], resources={"GPU": 1}))


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_ctrl_c_ends_a_busy_selection_with_one_line(toy, tmp_path):
    (tmp_path / "slow.py").write_text(
        "import pathlib, time, vhbb_processors\n"
        "class Slow(vhbb_processors.ZeroLepton):\n"
        "    def select(self, metadata, handle=None):\n"
        f"        pathlib.Path({str(tmp_path / 'busy')!r}).touch()\n"
        "        time.sleep(3600)\n"
    )
    (tmp_path / "config.yml").write_text("processor: slow.py:Slow")
    (tmp_path / "fileset.yml").write_text(str(toy))
    options = ["select", "fileset.yml", "--config", "config.yml", "--out", "out", "--workers", "1"]
    with subprocess.Popen(
        [sys.executable, "-m", "vhbb_decorr", *options],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as command:
        while not (tmp_path / "busy").exists() and command.poll() is None:
            time.sleep(0.05)
        os.killpg(command.pid, signal.SIGINT)  # as a terminal does
        try:
            lines = command.communicate(timeout=300)[1].splitlines()
        finally:
            command.kill()
    assert command.returncode != 0
    assert len([line for line in lines if line and not line.startswith("Checking files")]) == 1, lines
