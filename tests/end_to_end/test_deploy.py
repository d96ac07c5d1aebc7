"""The deployment files: linted offline, and their commands run as plain processes."""

import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import ExitStack

import pytest
import yaml

from tests.support.service import ROOT, Api, Process, environment, free_port, is_listening, until

KEY = "a-key-for-the-test-only"
COMPOSE = ROOT / "docker-compose.yml"
MANIFESTS = [ROOT / f"deploy/kubernetes/{name}.yaml" for name in ("redis", "api", "worker")]


@pytest.mark.parametrize(
    "command",
    [
        pytest.param(["hadolint", ROOT / "deploy/Dockerfile"], marks=pytest.mark.needs("hadolint")),
        ["check-jsonschema", "--builtin-schema", "vendor.compose-spec", COMPOSE],
        pytest.param(
            ["docker-compose", "--file", COMPOSE, "config"],
            marks=pytest.mark.needs("docker-compose"),
        ),
        ["kubernetes-validate", "--strict", *MANIFESTS],
    ],
    ids=lambda command: command[0],
)
def test_the_files_are_valid(command):
    done = subprocess.run(
        command, env=environment(MARGINALD_API_KEYS=KEY), capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_no_two_services_build_one_tag():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    tags = [each.get("image", name) for name, each in services.items() if "build" in each]
    assert len(set(tags)) == len(tags) > 0


def test_the_files_that_the_image_copies_build_the_same_wheel(tmp_path):
    allowed = [line[1:] for line in (ROOT / ".dockerignore").read_text().split() if line[0] == "!"]
    before_install = (ROOT / "deploy/Dockerfile").read_text().partition("RUN pip install")[0]
    for line in re.findall(r"^COPY (.*)", before_install, re.MULTILINE):
        *sources, target = line.split()
        for source in sources:
            assert source in allowed
            (tmp_path / target).mkdir(parents=True, exist_ok=True)
            if (ROOT / source).is_dir():
                shutil.copytree(ROOT / source, tmp_path / target, dirs_exist_ok=True)
            else:
                shutil.copy(ROOT / source, tmp_path / target)

    def packed(root, folder):
        command = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "-d", folder]
        subprocess.run(command, cwd=root, check=True, capture_output=True)
        return sorted(zipfile.ZipFile(*folder.glob("*.whl")).namelist())

    assert packed(tmp_path, tmp_path / "image") == packed(ROOT, tmp_path / "checkout")


def from_compose():
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    return {
        name: (each["command"], each.get("environment", {}), each["healthcheck"]["test"][1:])
        for name, each in services.items()
    }


def from_kubernetes():
    parts = {"callback": from_compose()["callback"]}
    for path in MANIFESTS:
        (container,) = next(yaml.safe_load_all(path.read_text()))["spec"]["template"]["spec"][
            "containers"
        ]
        variables = {
            each["name"]: each.get("value", "${SECRET}") for each in container.get("env", [])
        }
        probe = container["readinessProbe"].get("exec", {"command": ["true"]})["command"]
        parts[container["name"]] = container["command"], variables, probe
    return parts


@pytest.mark.needs("redis-server")
@pytest.mark.parametrize("read", [from_compose, from_kubernetes])
def test_the_commands_and_variables_work_together(tmp_path, read):
    """Only addresses, ports and paths are changed, to keep all of it on loopback."""
    ports = {usual: str(free_port()) for usual in ("6379", "8000", "8100")}
    local = {"0.0.0.0": "127.0.0.1", "marginald-redis": "127.0.0.1", "//redis:": "//127.0.0.1:"}
    local |= {"172.29.71.0/24": "127.0.0.1", "*.models.svc.cluster.local": "127.0.0.1"}
    local |= ports | {"/tmp/alive": str(tmp_path / "alive")}

    def here(word):
        word = re.sub("|".join(map(re.escape, local)), lambda found: local[found[0]], word)
        return KEY if word.startswith("${") else word

    more = {"redis": ["--port", ports["6379"], "--bind", "127.0.0.1", "--dir", tmp_path]}
    with ExitStack() as stack:
        for name, (command, variables, _) in read().items():
            words, variables = (
                [*map(here, command), *more.get(name, [])],
                {k: here(v) for k, v in variables.items()},
            )
            stack.enter_context(Process(words, tmp_path / f"{name}.log", cwd=ROOT, **variables))
        api = Api(f"http://127.0.0.1:{ports['8000']}", KEY)
        until(lambda: api.answers() and is_listening(int(ports["8100"])))
        parameters = [{"name": "mu"}, {"name": "sigma", "lower": 0}]
        url = f"http://127.0.0.1:{ports['8100']}/log-density"
        assert api.solve({"callback": url, "parameters": parameters, "seed": 1})["converged"]
        for name, (_, _, probe) in read().items():
            words = [here(word) for word in probe]
            words[1:1] = ["-p", ports["6379"]] * (name == "redis")
            assert subprocess.run(words, env=environment()).returncode == 0

        for trigger in yaml.safe_load((ROOT / "deploy/kubernetes/scaling.yaml").read_text())[
            "spec"
        ]["triggers"]:
            path = "/" + trigger["metadata"]["url"].rpartition("/")[2]
            assert Api(api.url).http.get(path).json()[trigger["metadata"]["valueLocation"]] == 0
