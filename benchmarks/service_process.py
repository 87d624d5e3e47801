"""A real service in a process of its own, for tests and benchmarks to start, stop and kill."""

import json
import os
import secrets
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import httpx
import psutil

from hjprox_client import Client

PATIENCE = 120
HJPROX = (sys.executable, "-m", "hjprox_service.cli")
SERVE = (*HJPROX, "serve")


def wait_for(condition, seconds=PATIENCE, pause=0.03):
    """The condition's first true value."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"{condition} was still false after {seconds} s")
        time.sleep(pause)
    return value


def alive(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_alive(process)]


class ServiceProcess:
    """Its keyword arguments are settings. After a stop or a kill, `start` uses the same port."""

    def __init__(self, data_dir, *, wait=True, prefix=(), **settings):
        self.data_dir = Path(data_dir)
        self.settings = {"port": 0, "workers": 2, "token": secrets.token_urlsafe(24), **settings}
        self.token = self.settings["token"]
        self.objectives = self.settings.get("objectives")
        self.log = self.data_dir.with_name(f"{self.data_dir.name}.log")
        self.url = self.process = None
        self._wait, self._prefix = wait, prefix
        self.state_home = self.data_dir.with_name(f"{self.data_dir.name}.state")

    @property
    def env(self):
        return {"HJPROX_URL": self.url, "HJPROX_TOKEN": self.token}

    def environment(self):
        settings = {"data_dir": self.data_dir, "log_format": "json", **self.settings}
        return {
            **{name: value for name, value in os.environ.items() if not name.startswith("HJPROX_")},
            **{f"HJPROX_{k.upper()}": str(v) for k, v in settings.items() if v is not None},
            "XDG_STATE_HOME": str(self.state_home),
        }

    def start(self):
        """Returns once the API answers, which is before Ray is up."""
        self.log.parent.mkdir(parents=True, exist_ok=True)
        with self.log.open("ab") as log:
            earlier = len(self.events())
            self.process = subprocess.Popen(
                [*self._prefix, *SERVE],
                env=self.environment(),
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

        def greeting():
            assert self.process.poll() is None, self.log.read_text()
            messages = (event["message"] for event in self.events()[earlier:])
            return next((message for message in messages if "is serving at" in message), None)

        self.url = wait_for(greeting).split()[-1]
        self.settings["port"] = httpx.URL(self.url).port
        return self

    def events(self):
        """The structured lines of its log."""
        lines = self.log.read_text().splitlines() if self.log.exists() else []
        return [json.loads(line) for line in lines if line.startswith('{"') and line.endswith("}")]

    def client(self, **arguments):
        return Client(self.url, **{"token": self.token, **arguments})

    def http(self, token=None):
        headers = {"Authorization": f"Bearer {token or self.token}"}
        return httpx.Client(base_url=self.url, headers=headers, timeout=PATIENCE, trust_env=False)

    def wait_until_ready(self):
        with self.client() as client:
            wait_for(client.ready)

    def descendants(self):
        with suppress(psutil.NoSuchProcess):
            return alive(psutil.Process(self.process.pid).children(recursive=True))
        return []

    def _running(self, matches):
        found = []
        for process in self.descendants():
            with suppress(psutil.Error):
                if (words := process.cmdline()) and matches(words):
                    found.append(process)
        return found

    def coordinators(self):
        return self._running(lambda words: "hjprox_service.coordinator" in words)

    def heads(self):
        return self._running(lambda words: words[0].endswith("gcs_server"))

    def workers(self):
        return self._running(lambda words: words[0].startswith("ray::Host"))

    def black_boxes(self):
        """The processes that evaluate: under each worker, its fork server's keepers' children."""
        found = self.workers()
        for _ in range(3):
            parents, found = found, []
            for parent in parents:
                with suppress(psutil.NoSuchProcess):
                    found += parent.children()
        return alive(found)

    def stop(self, how=signal.SIGTERM):
        """Signal the API's process alone and wait for it. Returns the processes that it had."""
        descendants = self.descendants()
        self.process.send_signal(how)
        self.process.wait(PATIENCE)
        return descendants

    def __enter__(self):
        try:
            self.start()
            if self._wait:
                self.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        if self.process and self.process.poll() is None:
            # With no drain: the coordinator stops by itself, and stops Ray, when the API is gone.
            descendants = self.stop(signal.SIGKILL)
            wait_for(lambda: not alive(descendants))
