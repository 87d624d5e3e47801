"""The journal of evaluations: replaying it, surviving damage to it, and exporting it."""

import csv
import io
import json
import struct
import zlib
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hjprox as hj
from hjprox.evaluation.local import LocalEvaluator
from hjprox.evaluation.protocol import Outcome, Slice
from hjprox_service.api import export_npz
from hjprox_service.api.export_csv import csv_chunks
from hjprox_service.api.export_table import Table
from hjprox_service.coordinator.journalled import JournalledEvaluator
from hjprox_service.errors import ServiceError
from hjprox_service.store import journal
from hjprox_service.store.disk import Disk
from hjprox_service.store.journal import FILE_NAME, JournalReader, JournalWriter, Record
from tests.service.problems import SOFT_THRESHOLD, body


def evaluate(folder, box, points, *, cheap_bytes=10**6, gradient=False):
    slices = [Slice(0, box, serial, point[None], gradient) for serial, point in enumerate(points)]
    with LocalEvaluator() as inner:
        evaluator = JournalledEvaluator(inner, folder, Disk(folder, 0), cheap_bytes)
        with closing(evaluator):
            return [outcome for _, outcome in sorted(evaluator.evaluate(slices))]


def test_a_replay_asks_only_for_points_that_differ(tmp_path):
    seen = []

    def function(x):
        seen.append(x)
        if x[0, 0] == 4:
            raise ValueError("no good: \N{GREEK SMALL LETTER DELTA}")
        return x.sum()

    box, points = hj.BlackBox(function, gradient=np.sqrt), np.arange(12.0).reshape(3, 2, 2)
    first = evaluate(tmp_path, box, points, gradient=True)
    for before, again in zip(first, evaluate(tmp_path, box, points, gradient=True), strict=True):
        np.testing.assert_array_equal(again.values, before.values, strict=True)
        np.testing.assert_array_equal(again.gradients, before.gradients, strict=True)
        assert (again.errors, again.seconds) == (before.errors, before.seconds)
    assert len(seen) == 3 and first[1].errors

    points[2] += 1
    assert evaluate(tmp_path, box, points, gradient=True)[2].values == points[2].sum()
    assert len(seen) == 4 == len(list(JournalReader(tmp_path)))


class Priced:
    """Says that each point took as many seconds as its first entry."""

    def evaluate(self, slices):
        for index, piece in enumerate(slices):
            yield index, Outcome(np.ones((1, 1)), piece.points[0, 0])


def test_a_costly_evaluation_is_on_disk_at_once_and_cheap_ones_stop_at_the_cap(tmp_path):
    box = hj.BlackBox("never:called")
    costs = [1e-6, 5.0, 1e-6, 7.0]
    slices = [Slice(0, box, serial, np.array([[cost]])) for serial, cost in enumerate(costs)]
    with closing(JournalledEvaluator(Priced(), tmp_path, Disk(tmp_path, 0), 1)) as evaluator:
        on_disk = [[r.serial for r in JournalReader(tmp_path)] for _ in evaluator.evaluate(slices)]
    assert on_disk == [[], [0, 1], [0, 1], [0, 1, 3]]


def encoded(serial):
    # A point whose bytes hold the mark that starts a record.
    point = struct.unpack("<d", b"\xffhj\x7f\0\0\0\0")
    return Record(serial, 0, np.array([point]), Outcome(np.full((1, 1), serial), 1.0)).encode()


@settings(derandomize=True, deadline=None, database=None)
@given(place=st.integers(0, 3 * len(encoded(0)) - 1), torn=st.booleans(), flip=st.integers(1, 255))
def test_damage_costs_only_the_record_that_it_touches(tmp_path_factory, place, torn, flip):
    folder, content = tmp_path_factory.mktemp("journal"), bytearray().join(map(encoded, range(3)))
    hit = place // len(encoded(0))
    content[place] ^= flip
    (folder / FILE_NAME).write_bytes(content[: place if torn else None] + encoded(3))
    expected = [serial for serial in range(4) if serial < hit or serial > (2 if torn else hit)]
    assert [record.outcome.values.item() for record in JournalReader(folder)] == expected


def test_a_journal_from_a_later_release_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(journal, "VERSION", journal.VERSION + 1)
        (tmp_path / FILE_NAME).write_bytes(encoded(0))
    with pytest.raises(ServiceError, match=f"format version {journal.VERSION + 1}"):
        list(JournalReader(tmp_path))


def exported(job, folder):
    with job.export_evaluations(folder / "all.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file)), dict(np.load(job.export_evaluations(folder / "all.npz")))


def test_every_evaluation_is_exported(client, tmp_path):
    def misfit(x):
        if zlib.crc32(x) % 5 == 1:
            raise ValueError('unlucky, said "it"\non two lines')
        return ((x - 1) ** 2).sum()

    pairs = hj.BlackBox(np.square, operator=np.eye(3)[:2], batched=True, block_size=1)
    problem = hj.Problem(shape=3, x0=0.9, scale=1, terms=[hj.BlackBox(misfit), pairs])
    job = client.submit(problem, seed=0, max_iterations=6)
    result = job.result(120)
    rows, arrays = exported(job, tmp_path)

    assert sorted(arrays["evaluation"]) == list(range(result.nfev)) and len(rows) == result.nfev
    failed, second = arrays["error"] != "", arrays["term"] == 1
    assert failed.sum() == result.failed_evaluations > 0 and second.any()
    assert all('unlucky, said "it"\non two' in text for text in arrays["error"][failed])
    good = ~failed & ~second
    np.testing.assert_array_equal(arrays["value"][good], [misfit(x) for x in arrays["x"][good]])
    np.testing.assert_array_equal(arrays["blocks"][second], arrays["x"][second, :2] ** 2)
    assert np.isnan(arrays["x"][second, 2]).all() and (arrays["seconds"] > 0).all()
    assert [row["error"] for row in rows] == arrays["error"].tolist()
    for column, array in {"value": arrays["value"], "x2": arrays["x"][:, 2]}.items():
        np.testing.assert_array_equal([float(row[column] or "nan") for row in rows], array)


def test_error_text_is_no_formula_in_a_spreadsheet(idle_api):
    http = idle_api()
    job_id = http.post("/v1/jobs", json=SOFT_THRESHOLD).json()["id"]
    url = f"/v1/jobs/{job_id}/evaluations"
    assert http.get(url).text.strip() == "evaluation,term,value,seconds,error"

    texts = ["=1+1", "+A1", "-A1", "@SUM(A1)", " \t=1+1", "\0=1", "plain = text"]
    outcome = Outcome(np.full((7, 1), np.nan), 1.0, dict(enumerate(texts)))
    with closing(JournalWriter(http.store.jobs.folder(job_id))) as writer:
        writer.append(Record(0, 0, -np.ones((7, 1)), outcome).encode())
    rows = list(csv.DictReader(http.get(url).text.splitlines()))
    assert [row["error"][0] for row in rows] == ["'"] * 6 + ["p"]
    assert rows[0]["x0"] == "-1.0"


def long_journal(folder, rows, errors):
    with closing(JournalWriter(folder)) as writer:
        for serial in range(0, rows, 100):
            failed = {row - serial: text for row, text in errors.items() if 0 <= row - serial < 100}
            points = np.arange(3.0 * serial, 3 * serial + 300).reshape(100, 3)
            outcome = Outcome(points[:, :1], 1.0, failed)
            writer.append(Record(serial, 0, points, outcome).encode())
    return Table(JournalReader(folder), body({"kind": "black_box"}))


def test_one_long_traceback_leaves_the_npz_small_and_is_still_there_whole(tmp_path, monkeypatch):
    # So little that it takes several readings, and so often that the first is slow.
    monkeypatch.setattr(export_npz, "_GATHERED_BYTES", 200_000)
    monkeypatch.setattr(export_npz, "_KEEP_ALIVE_SECONDS", 0)
    frames = '  File "model.py", line 3, in solve\n' * 110
    errors = {7: "timed out", 12_345: f"Traceback (most recent call last):\n{frames}OSError: gone"}
    chunks = list(export_npz.npz_chunks(long_journal(tmp_path, 20_000, errors)))
    arrays = dict(np.load(io.BytesIO(b"".join(chunks))))

    assert chunks[1:201] == [b" "] * 200
    assert sum(array.nbytes for array in arrays.values()) < 8e6
    assert arrays["error"][[7, 8, 12_345]].tolist() == ["timed out", "", "OSError: gone"]
    assert json.loads(arrays["long_errors"].item()) == {"12345": errors[12_345]}
    np.testing.assert_array_equal(arrays["x"], np.arange(60_000.0).reshape(-1, 3))
    np.testing.assert_array_equal(arrays["evaluation"], np.arange(20_000))
    np.testing.assert_array_equal(arrays["value"], arrays["x"][:, 0])


@pytest.mark.parametrize("chunks", [csv_chunks, export_npz.npz_chunks])
def test_an_export_begins_before_the_journal_has_been_read(tmp_path, monkeypatch, chunks):
    read, body_at = [], JournalReader._body
    monkeypatch.setattr(JournalReader, "_body", lambda j, at: read.append(at) or body_at(j, at))
    with closing(chunks(long_journal(tmp_path, 5_000, {}))) as export:
        assert next(export) and len(read) == 1


def test_records_of_both_formats_are_read_from_one_journal(tmp_path):
    points, values, gradients = np.array([[1.0, 2]]), np.array([[3.0]]), np.array([[4.0, 5]])
    old = struct.pack("<HQIIIId?", 1, 7, 0, 1, 2, 1, 0.5, True)
    old += points.tobytes() + values.tobytes() + gradients.tobytes() + b'{"0": "odd"}'
    shapes, jacobian = (("level", (2,)), ("peak", ())), np.arange(6.0).reshape(1, 3, 2)
    new = Record(8, 1, points, Outcome(np.ones((1, 3)), 0.5, {}, jacobian, shapes)).encode()
    frame = struct.pack("<4sQI", b"\xffhj\x7f", len(old), zlib.crc32(old))
    (tmp_path / FILE_NAME).write_bytes(frame + old + new)

    first, second = (record.outcome for record in JournalReader(tmp_path))
    assert (first.gradients.tolist(), first.errors, first.shapes) == ([[4, 5]], {0: "odd"}, ())
    assert (second.gradients.tolist(), second.shapes) == ([list(range(6))], shapes)
