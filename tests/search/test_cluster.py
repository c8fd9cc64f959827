import os
import signal

import pytest
from distributed import Client, LocalCluster
from helpers import MODELS, QUICK, ring

import polopt

PATH = MODELS / "plant-floor.toml"


@pytest.fixture(scope="module")
def client():
    polopt.optimize(polopt.load(PATH), **QUICK)  # so that the workers find the kernels compiled
    cluster = LocalCluster(
        host="127.0.0.1",
        scheduler_port=0,
        n_workers=2,
        threads_per_worker=1,
        dashboard_address="127.0.0.1:0",
    )
    with cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@pytest.mark.parametrize(
    "words",
    [["simulate", PATH, "--customers", "1e5"], ["sweep", PATH, "--vary", "limit=1:4"]],
    ids=["simulate", "sweep"],
)
def test_the_command_gives_the_local_result_on_a_cluster(client, polopt_command, words):
    remote = polopt_command(*words, "--json", "--scheduler", client.scheduler.address)
    assert remote.json == polopt_command(*words, "--json").json


def test_an_optimisation_survives_a_killed_worker(client):
    model, killed = polopt.load(PATH), []

    def kill_one_worker(stage, *_):
        if stage.startswith("Confirming") and not killed:
            killed.append(next(iter(client.run(os.getpid).values())))
            os.kill(killed[0], signal.SIGKILL)

    remote = polopt.optimize(
        model, executor=client.get_executor(pure=False), progress=kill_one_worker, **QUICK
    )
    assert killed[0] not in client.run(os.getpid).values()
    assert remote.to_dict() == polopt.optimize(model, **QUICK).to_dict()


def test_short_runs_score_alike_on_a_cluster(client):
    scans = ({"period": 100, "batch": batch} for batch in (10, 20))
    model, brief = ring(*scans, goal={"vary": "phases"}), {"trials": 2, "customers": 4000}
    local = polopt.optimize(model, **brief)
    remote = polopt.optimize(model, executor=client.get_executor(pure=False), **brief)
    assert (remote.to_dict(), remote.trial_rows) == (local.to_dict(), local.trial_rows)
