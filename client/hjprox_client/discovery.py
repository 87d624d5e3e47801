"""How the SDK finds a service that the same user runs on this machine, and its token."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import httpx
import psutil
from pydantic import BaseModel

from hjprox_client.errors import UnreachableError

TOKEN_FILE = "token"
# A process's start time is derived from the boot time, which moves a little as the clock is set.
_CLOCK_SLACK = 5.0


@dataclass(frozen=True)
class LocalService:
    url: str
    data_dir: Path
    token: str | None = field(repr=False)
    """The owner's token. `None` when `HJPROX_TOKEN` gave it to the service."""


class _Notice(BaseModel):
    """What a running service leaves in the user's state folder."""

    url: str
    data_dir: Path
    pid: int
    started: float

    def is_live(self) -> bool:
        # Once the service is dead its port may be anyone's, and they must not get the token.
        try:
            process = psutil.Process(self.pid)
            same = abs(process.create_time() - self.started) < _CLOCK_SLACK
            return same and process.status() != psutil.STATUS_ZOMBIE
        except psutil.Error:
            return False


def _notice_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    return Path(state) / "hjprox" / "services"


def _notices() -> Iterator[tuple[Path, _Notice]]:
    for path in _notice_folder().glob("*.json"):
        try:
            yield path, _Notice.model_validate_json(path.read_bytes())
        except (OSError, ValueError):
            continue


@contextmanager
def announce(url: str, data_dir: Path) -> Iterator[None]:
    """Make this process's service findable. With no writable home, it simply isn't."""
    process = psutil.Process()
    notice = _Notice(url=url, data_dir=data_dir, pid=process.pid, started=process.create_time())
    path = _notice_folder() / f"{process.pid}.json"
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        for stale in [other for other, found in _notices() if not found.is_live()]:
            stale.unlink(missing_ok=True)
        path.write_text(notice.model_dump_json())
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()


def read_token_file(data_dir: Path) -> str | None:
    try:
        return (data_dir / TOKEN_FILE).read_text().strip() or None
    except OSError:
        return None


def _live_services() -> list[LocalService]:
    notices = [notice for _, notice in _notices() if notice.is_live()]
    notices.sort(key=lambda notice: notice.started, reverse=True)
    return [LocalService(n.url, n.data_dir, read_token_file(n.data_dir)) for n in notices]


def find_local_service() -> LocalService | None:
    """The newest `hjprox serve` of this user: on the folder `HJPROX_DATA_DIR`, if that is set."""
    services = _live_services()
    if wanted := os.environ.get("HJPROX_DATA_DIR"):
        services = [s for s in services if s.data_dir == Path(wanted).expanduser().resolve()]
    return services[0] if services else None


def _origin(url: str) -> tuple[str, str, int | None]:
    parts = httpx.URL(url)
    return parts.scheme, "127.0.0.1" if parts.host == "localhost" else parts.host, parts.port


def resolve(url: str | None, token: str | None) -> tuple[str, str | None]:
    """Fill in the defaults. A local service's token is only ever sent to that service."""
    url = url or os.environ.get("HJPROX_URL")
    token = token or os.environ.get("HJPROX_TOKEN")
    if not url:
        local = find_local_service()
        if local is None:
            raise UnreachableError(
                "no hjprox service is running here: start one with `hjprox serve`, "
                "or set HJPROX_URL and HJPROX_TOKEN"
            )
        url = local.url
    url = (url if "://" in url else f"http://{url}").rstrip("/")
    try:
        origin = _origin(url)
    except httpx.InvalidURL as error:
        raise UnreachableError(f"{url!r} is not a URL: {error}") from None
    if origin[0] not in ("http", "https") or not origin[1]:
        raise UnreachableError(f"{url!r} is not an http or https URL")
    if not token:
        token = next((s.token for s in _live_services() if _origin(s.url) == origin), None)
    return url, token.strip() if token else None
