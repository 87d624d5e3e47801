"""The real compose file on a real engine, under a project name of its own."""

import json
import os
import secrets
import shlex
import shutil
import socket
import ssl
import subprocess
from pathlib import Path

from hjprox_client import Client

ROOT = Path(__file__).parents[2]
# Set COMPOSE to try another tool, such as "docker compose".
COMPOSE = shlex.split(
    os.environ.get("COMPOSE")
    or ("docker-compose" if shutil.which("docker-compose") else "docker compose")
)
LABEL = "org.hjprox.test"


def run(*command, **options):
    captured = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    done = subprocess.run(command, check=False, **captured | options)
    output = (done.stdout or "").strip()
    assert done.returncode == 0, f"{command}\n{output[-3000:]}\n{done.stderr[-3000:]}"
    return output


def inspect(name):
    return json.loads(run("docker", "inspect", name))[0]


def inventory():
    """Everything that the engine holds."""
    kinds = [("container", "-a"), ("image", "-a"), ("network",), ("volume",)]
    return {kind: set(run("docker", kind, "ls", "-q", *flags).split()) for kind, *flags in kinds}


class Stack:
    def __init__(self, folder):
        self.name = f"hjprox-test-{secrets.token_hex(4)}"
        self.folder = folder
        self.objectives = shutil.copytree(ROOT / "examples/docker/objectives", folder / "mounted")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.url = f"http://127.0.0.1:{self.port}"
        self.env_file = folder / "empty.env"  # In place of any .env in the checkout.
        self.env_file.touch()
        self.files = [ROOT / "docker-compose.yml", self._host_network("ray-head")]

    def compose(self, *arguments, **streams):
        settings = {
            "HJPROX_IMAGE": self.name,
            "HJPROX_BASE_IMAGE": f"{self.name}-base",
            "HJPROX_PORT": str(self.port),
            "HJPROX_OBJECTIVES": str(self.objectives),
            "COMPOSE_HTTP_TIMEOUT": "300",
            # BuildKit would keep a cache that can't be told from other people's.
            "DOCKER_BUILDKIT": "0",
        }
        files = [f"--file={file}" for file in self.files]
        options = [f"--project-name={self.name}", f"--env-file={self.env_file}", *files]
        return run(*COMPOSE, *options, *arguments, cwd=ROOT, env=os.environ | settings, **streams)

    def make_base_image(self):
        """Debian with Python, in place of the public image. What is built on it has its label."""
        tree, archive = self.folder / "base", self.folder / "base.tar"
        packages = "--include=python3,python3-venv,ca-certificates"
        run("debootstrap", "--variant=minbase", packages, "bookworm", tree)
        # So that pip trusts whatever this machine trusts, such as a proxy.
        trusted = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
        shutil.copy(trusted or tree / "etc/ssl/certs/ca-certificates.crt", tree / "etc/host-ca.pem")
        unused = ["var/cache/apt/archives/*.deb", "usr/share/doc/*", "usr/share/locale/*"]
        run("tar", "-C", tree, "-cf", archive, *(f"--exclude={path}" for path in unused), ".")
        shutil.rmtree(tree)
        changes = [
            "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin PIP_CERT=/etc/host-ca.pem",
            f"LABEL {LABEL}={self.name}",
        ]
        run("docker", "import", *(f"--change={c}" for c in changes), archive, f"{self.name}-base")
        archive.unlink()

    def use_own_workers(self):
        self.files += [ROOT / "examples/docker/own-workers.yml", self._host_network("worker")]

    def up(self, workers):
        self.compose("up", "-d", "--scale", f"worker={workers}")

    def containers(self, service):
        labels = [
            f"com.docker.compose.project={self.name}",
            f"com.docker.compose.service={service}",
        ]
        return run("docker", "ps", "-q", *(f"--filter=label={label}" for label in labels)).split()

    def token(self):
        return self.compose("exec", "-T", "api", "hjprox", "token", "show")

    def client(self):
        return Client(self.url, token=self.token(), retry_seconds=300)

    def remove(self):
        self.compose("down", "--volumes", "--remove-orphans")
        ours = f"--filter=label={LABEL}={self.name}"
        for leftover in run("docker", "ps", "-aq", ours).split():  # Of a build that failed.
            run("docker", "rm", "--force", leftover)
        run("docker", "image", "prune", "--all", "--force", ours)

    def _host_network(self, service):
        """Builds reach the package registries as this machine does. Nothing else is overridden."""
        file = self.folder / f"{service}-build.json"
        file.write_text(json.dumps({"services": {service: {"build": {"network": "host"}}}}))
        return file
