"""The files in configs/cluster: their form, and a real `ray up` (make test-cluster)."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import numpy as np
import pytest
import ray
import scipy.sparse as sp
import yaml
from packaging.version import Version
from ray.autoscaler._private.util import prepare_config, validate_config
from sklearn.datasets import dump_svmlight_file

import raysolve

ROOT = Path(__file__).parents[2]
CONFIGS = ROOT / "configs" / "cluster"
WHEEL = f"dist/raysolve-{raysolve.__version__}-py3-none-any.whl"
WORLD = "/run/world"  # where hosts.sh mounts the test's folder
ENVIRONMENT = {
    "RAY_TMPDIR": f"{WORLD}/home/tmp",
    "RAY_USAGE_STATS_REPORT_URL": "nowhere",
    "PIP_NO_INDEX": "1",
    "PIP_CONFIG_FILE": os.devnull,
}


@pytest.mark.skipif(Version(ray.__version__) < Version("2.61"), reason="the files pin Ray 2.61")
@pytest.mark.parametrize("provider", ["local", "aws", "gcp"])
def test_launcher_files_are_valid_and_replace_rays_unsafe_defaults(provider):
    config = prepare_config(yaml.safe_load((CONFIGS / f"{provider}.yaml").read_text()))
    validate_config(config)
    assert (config["provider"]["type"], config["auth_mode"]) == (provider, "token")
    wheel, *other_mounts = config["file_mounts"].values()
    assert wheel == WHEEL
    assert all((ROOT / path).is_file() for path in other_mounts)
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    for default in ("0.0.0.0", "ray-wheels", "spot", "preemptible"):
        assert default not in str(config)
    node_types = config["available_node_types"].values()
    assert sum(kind.get("min_workers", 0) for kind in node_types) == config["max_workers"]


def test_gcp_workers_get_the_account_that_ray_makes_but_only_for_storage():
    config = yaml.safe_load((CONFIGS / "gcp.yaml").read_text())
    # It cannot be imported without Google's client.
    provider = (Path(ray.__file__).parent / "autoscaler/_private/gcp/config.py").read_text()
    constants = {}
    exec(provider[provider.index("\nVERSION = ") : provider.index("\ndef ")], constants)
    email = constants["SERVICE_ACCOUNT_EMAIL_TEMPLATE"].format(
        account_id=constants["DEFAULT_SERVICE_ACCOUNT_ID"],
        project_id=config["provider"]["project_id"],
    )
    [account] = config["available_node_types"]["worker"]["node_config"]["serviceAccounts"]
    assert account["email"] == email
    assert [scope.rpartition("/")[2] for scope in account["scopes"]] == ["devstorage.read_write"]
    needed = {"roles/iam.serviceAccountUser", "roles/storage.objectAdmin"}
    assert needed <= set(constants["DEFAULT_SERVICE_ACCOUNT_ROLES"])


def test_the_kuberay_job_and_its_image_agree_with_the_pins():
    job = yaml.safe_load((CONFIGS / "kuberay-job.yaml").read_text())["spec"]
    cluster, dockerfile = job["rayClusterSpec"], (CONFIGS / "Dockerfile").read_text()
    assert f"ray=={cluster['rayVersion']}\n" in (CONFIGS / "constraints.txt").read_text()
    assert f"FROM rayproject/ray:{cluster['rayVersion']}-" in dockerfile
    assert WHEEL in dockerfile
    assert cluster["authOptions"] == {"mode": "token"}
    for group in cluster["headGroupSpec"], *cluster["workerGroupSpecs"]:
        assert group["template"]["spec"]["securityContext"]["fsGroup"] == 100
    assert f"--nodes {1 + cluster['workerGroupSpecs'][0]['replicas']} " in job["entrypoint"]


def furnish_home(home):
    """The hosts have no package index, so their environment borrows this one's dependencies."""
    (home / "tmp").mkdir(parents=True)
    (home / ".bashrc").touch()
    environment = home / "raysolve-env"
    venv.create(environment, symlinks=True)
    packages = next(environment.glob("lib/python*/site-packages"))
    (packages / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    inside = f"{WORLD}/home/raysolve-env/bin"
    (environment / "bin/activate").write_text(f"export PATH={inside}:$PATH\n")
    for name, module in (("ray", "ray.scripts.scripts"), ("pip", "pip._internal.cli.main")):
        script = f"#!{inside}/python\nfrom {module} import main\nraise SystemExit(main())\n"
        (environment / "bin" / name).write_text(script)
        (environment / "bin" / name).chmod(0o755)


def furnish(world):
    for key in ("host_key", "user_key"):
        subprocess.run(
            ["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", world / key], check=True
        )
    settings = " ".join(f"{name}={value}" for name, value in ENVIRONMENT.items())
    files = {
        "passwd": f"root:x:0:0::{WORLD}/home:/bin/bash\nsshd:x:100:65534::/run/sshd:/bin/false\n",
        "shadow": "root:*:1::::::\n",
        "hosts": "127.0.0.1 localhost\n192.0.2.10 head\n192.0.2.11 worker\n",
        "resolv.conf": "",
        "sshd_config": f"HostKey {WORLD}/host_key\nAuthorizedKeysFile {WORLD}/user_key.pub\n"
        f"StrictModes no\nPasswordAuthentication no\nSetEnv {settings}\n",
    }
    for name, content in files.items():
        (world / name).write_text(content)
    for folder in ("home", "launcher/tmp", "data"):
        (world / folder).mkdir(parents=True)
    furnish_home(world / "head")
    furnish_home(world / "worker")

    config = yaml.safe_load((CONFIGS / "local.yaml").read_text())
    config["auth"] = {"ssh_user": "root", "ssh_private_key": f"{WORLD}/user_key"}
    config["file_mounts"]["~/raysolve-dist/constraints.txt"] = f"{WORLD}/constraints.txt"
    (world / "constraints.txt").touch()  # the borrowed versions may be later than the pins
    (world / "local.yaml").write_text(yaml.safe_dump(config))


class Launcher:
    """Runs commands beside the hosts, from the top of the repository."""

    def __init__(self, unshare):
        (init,) = Path(f"/proc/{unshare.pid}/task/{unshare.pid}/children").read_text().split()
        self._enter = ["nsenter", "--target", init, "--net", "--pid", "--mount", f"--wdns={ROOT}"]
        path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
        self._env = ENVIRONMENT | {"HOME": f"{WORLD}/home", "PATH": path, "TERM": "dumb"}

    def start(self, command):
        pipes = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.STDOUT,
        }
        return subprocess.Popen(
            [*self._enter, "sh", "-c", command], env=self._env, text=True, **pipes
        )

    def run(self, command, succeeds=True):
        process = self.start(command)
        output = process.communicate(timeout=900)[0]
        assert (process.returncode == 0) == succeeds, f"{command}\n{output}"
        return output

    def wait_for(self, command):
        self.run(f"for _ in $(seq 120); do {command} && exit; sleep 0.5; done; exit 1")


@pytest.fixture
def launcher(tmp_path):
    tools = "/usr/sbin/sshd", "ssh", "ssh-keygen", "rsync", "ip", "unshare", "nsenter"
    tools += "vde_switch", "wirefilter"
    if os.geteuid() != 0 or not all(map(shutil.which, tools)) or not (ROOT / WHEEL).exists():
        pytest.fail(
            "this needs Linux, root, `make wheel`, and the packages that the Makefile names"
        )
    furnish(tmp_path)
    isolated = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
    command = [*isolated, "sh", Path(__file__).with_name("hosts.sh"), tmp_path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as unshare:
        assert unshare.stdout.readline() == b"ready\n"
        yield Launcher(unshare)


WIDE_FIT = """
import os, raysolve, numpy as np, scipy.sparse as sp
X, y = sp.load_npz("{data}/X.npz"), np.load("{data}/y.npy")
cluster = raysolve.ClusterOptions(address="auto", min_nodes=2)
options = dict(solver="kromagnon", tol=1e-9, n_workers="auto", n_threads=1, cluster=cluster)
raysolve.solve(X, y, **options).save(os.path.expanduser("~/wide.raysolve"))
"""


def fit_across_the_delayed_link(launcher, config, world):
    """A long model of which the shards share little, so that its epochs wait for the link alone."""
    rng, n, own = np.random.default_rng(0), 20_000, 30
    common = sp.random_array((n, 200), density=0.03, rng=rng)
    X = sp.hstack([common, sp.kron(sp.eye_array(n), np.full((1, own), 0.1))], format="csr")
    y = common @ rng.normal(size=200) > rng.logistic(size=n)
    sp.save_npz(world / "data/X.npz", X)
    np.save(world / "data/y.npy", y)
    (world / "wide.py").write_text(WIDE_FIT.format(data=f"{WORLD}/data"))
    launcher.run(f"ray submit {config} {WORLD}/wide.py")

    model = raysolve.load(world / "head/wide.raysolve")
    assert model.settings["n_workers"] == 2
    assert model.objective == pytest.approx(raysolve.solve(X, y, tol=1e-9).objective, rel=2e-9)
    assert np.diff([record.bytes_moved for record in model.history[:-1]]).max() < 100_000
    waiting = np.median([min(record.wait_seconds) for record in model.history[1:]])
    (ROOT / "out").mkdir(exist_ok=True)  # for the projection in benchmarks/cluster.py
    (ROOT / "out/delayed_link.json").write_text(
        json.dumps({"seconds_waiting_in_an_epoch": waiting})
    )


@pytest.mark.hosts
def test_up_submit_job_submit_and_down(launcher, rows, tmp_path):
    X, y = rows[0], rows[1] > 0
    dump_svmlight_file(X, y, str(tmp_path / "data/rows.svm"))
    config, arguments = f"{WORLD}/local.yaml", f"{WORLD}/data/rows.svm --nodes 2"
    ssh = f"ssh -q -i {WORLD}/user_key -o StrictHostKeyChecking=no"
    launcher.wait_for(f"{ssh} head true && {ssh} worker true")

    launcher.run(f"ray up --yes {config}")
    launcher.run(f"ray submit {config} examples/cluster_train.py -- {arguments}")
    launcher.run(f"ray rsync-down {config} '~/raysolve-out/' {WORLD}/submitted/")

    reach = f"{sys.executable} -c 'import socket; socket.create_connection((\"%s\", 8265))'"
    assert "ConnectionRefusedError" in launcher.run(reach % "head", succeeds=False)
    launcher.start(f"ray dashboard {config}")
    launcher.wait_for(reach % "127.0.0.1")
    job = "ray job submit --address http://127.0.0.1:8265 --working-dir examples --"
    stranger = launcher.run(f"RAY_AUTH_TOKEN=wrong {job} true", succeeds=False)
    assert "authentication" in stranger.lower()
    launcher.run(f"{job} python cluster_train.py {arguments} --l1 0.002 --out '~/job'")
    launcher.run(f"ray rsync-down {config} '~/job/' {WORLD}/job/")

    for folder, l1 in (("submitted", 0.0), ("job", 0.002)):
        model = raysolve.load(tmp_path / folder / "model.raysolve")
        assert model.objective == pytest.approx(raysolve.solve(X, y, l1=l1).objective, rel=2e-6)
        assert model.settings["n_workers"] == 2
        assert list((tmp_path / folder / "logs").glob("events.out.tfevents.*"))
    for host in ("head", "worker"):  # each ran the kernels, from the wheel that it was sent
        assert list((tmp_path / host).glob("raysolve-env/**/raysolve/kernels/**/margins.*.nbi"))

    fit_across_the_delayed_link(launcher, config, tmp_path)

    launcher.run(f"ray down --yes {config}")
    for host in ("head", "worker"):
        launcher.wait_for(f"! {ssh} {host} 'grep -qx raylet /proc/*/comm'")
