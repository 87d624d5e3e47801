"""The store's own rules: versions, the order of the queue, and what is cleared away."""

import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from hjprox_service.errors import ServiceError
from hjprox_service.store import tables
from hjprox_service.store.backup import back_up
from hjprox_service.store.database import FILE_NAME, VERSION, Database
from hjprox_service.store.queue import MOST_CRASHES
from hjprox_service.store.tokens import OWNER
from hjprox_service.tokens import create_token, list_tokens
from tests.service import make_version_1
from tests.service.problems import SOFT_THRESHOLD, body, npy, upload


def submit(http, document=SOFT_THRESHOLD, **arguments):
    return http.post("/v1/jobs", json=document, **arguments).json()["id"]


def claim_all(queue, most=10, workers_ready=True):
    return list(iter(lambda: queue.claim(most, workers_ready=workers_ready), None))


@pytest.mark.parametrize("released", [False, True])
def test_the_migrations_make_the_tables_that_the_code_expects(tmp_path, released):
    if released:
        shutil.copy(make_version_1.FOLDER / FILE_NAME, tmp_path)
    with closing(Database(tmp_path)) as database, database.read() as connection:
        assert compare_metadata(MigrationContext.configure(connection), tables.metadata) == []
        assert connection.scalar(sa.text("PRAGMA journal_mode")) == "wal"


def test_a_store_from_a_later_release_is_refused(tmp_path):
    Database(tmp_path).close()
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection, connection:
        connection.execute("UPDATE alembic_version SET version_num = ?", [VERSION + 1])
    with pytest.raises(ServiceError, match=f"format version {VERSION + 1}.*upgrade hjprox"):
        Database(tmp_path)


def test_a_store_that_is_no_database_is_refused_and_left_alone(tmp_path):
    (tmp_path / FILE_NAME).write_text("notes " * 100)
    with pytest.raises(ServiceError, match="not a database"):
        Database(tmp_path)
    assert (tmp_path / FILE_NAME).read_text() == "notes " * 100


def test_a_backup_overwrites_nothing_and_leaves_nothing_half_made(tmp_path):
    data_dir, target = tmp_path / "data", tmp_path / "backups" / "first"
    with pytest.raises(ServiceError, match="no data folder"):
        back_up(data_dir, target)
    create_token(data_dir, "kept")
    with pytest.raises(ServiceError, match="exists already"):
        back_up(data_dir, data_dir)
    (data_dir / "token").mkdir()
    with pytest.raises(ServiceError, match="can't back up"):
        back_up(data_dir, target)
    assert not list(target.parent.iterdir())

    (data_dir / "token").rmdir()
    back_up(data_dir, target)
    assert [token.name for token in list_tokens(target)] == ["kept"]
    assert all(path.stat().st_mode & 0o077 == 0 for path in (target, *target.iterdir()))


def test_no_token_waits_behind_the_jobs_of_another(idle_api, tmp_path):
    http = idle_api()
    ours = [submit(http) for _ in range(4)]
    assert [job.id for job in claim_all(http.store.queue, most=2)] == ours[:2]
    headers = {"Authorization": f"Bearer {create_token(tmp_path / 'data', 'late')}"}
    theirs = [submit(http, headers=headers) for _ in range(2)]
    assert [job.id for job in claim_all(http.store.queue, most=2)] == theirs[:1]
    assert [job.id for job in claim_all(http.store.queue, most=4)] == theirs[1:]


def test_only_jobs_with_black_boxes_wait_for_ray(idle_api):
    http = idle_api()
    costly, plain = submit(http, body({"kind": "black_box", "function": "a:b"})), submit(http)
    assert [job.id for job in claim_all(http.store.queue, workers_ready=False)] == [plain]
    assert [job.id for job in claim_all(http.store.queue)] == [costly]


def test_a_job_that_keeps_killing_the_coordinator_fails_alone(idle_api):
    http = idle_api()
    queue, guilty, innocent = http.store.queue, submit(http), submit(http)
    for _ in range(MOST_CRASHES):
        assert guilty in [job.id for job in claim_all(queue)]
        queue.recover()
    assert [job.id for job in claim_all(queue)] == [innocent]
    job = http.get(f"/v1/jobs/{guilty}").json()
    assert job["state"] == "failed" and f"died {MOST_CRASHES} times" in job["message"]


def test_a_job_that_gets_further_outlives_any_number_of_crashes(idle_api):
    http = idle_api()
    queue, job_id = http.store.queue, submit(http)
    for _ in range(2 * MOST_CRASHES):
        queue.clear_suspicion(*claim_all(queue))
        assert queue.recover() == [job_id]


def test_a_cancellation_outlives_a_crash(idle_api):
    http = idle_api()
    job_id = submit(http)
    claim_all(http.store.queue)
    http.store.jobs.cancel(OWNER, job_id)
    assert http.store.queue.recover() == []
    assert http.get(f"/v1/jobs/{job_id}").json()["state"] == "cancelled"


def test_an_upload_that_no_job_uses_is_removed_after_a_day(idle_api, tmp_path):
    http = idle_api()
    used, _ = (upload(http, npy(np.full(2, value)))[1] for value in (1.0, 2.0))
    submit(http, body({"kind": "l2", "target": used}))
    with http.store.database.write() as connection:
        connection.execute(tables.uploads.update().values(created_at="2020-01-01"))
    _, fresh = upload(http, npy(np.full(2, 3.0)))
    kept = {path.name for path in tmp_path.glob("data/arrays/*")}
    assert kept == {used["sha256"], fresh["sha256"]}
