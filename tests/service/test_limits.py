"""Requests that are malformed, or far larger in effect than on the wire."""

import io
import json
import zipfile

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from numpy.lib import format as npy_format

from hjprox_service.tokens import create_token
from tests.service.problems import SOFT_THRESHOLD, body, npy, refusal, refused_field, upload

MIB = 2**20
HUGE = 2**31 - 1
L2 = {"kind": "l2"}


@pytest.fixture
def capped(server, http):
    """The live API, allowed little more memory than it has. Past that it would answer 500."""
    process = psutil.Process(server.process.pid)
    before = process.rlimit(psutil.RLIMIT_DATA)
    process.rlimit(psutil.RLIMIT_DATA, (process.memory_info().data + 150 * MIB, before[1]))
    yield http
    process.rlimit(psutil.RLIMIT_DATA, before)


def header(shape, descr="<f8"):
    file = io.BytesIO()
    npy_format.write_array_header_1_0(
        file, {"descr": descr, "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def sparse_file(**changes):
    members = {"format": "csr", "shape": [2, 2], "data": [1.0], "indices": [0], "indptr": [0, 1, 1]}
    file = io.BytesIO()
    np.savez(file, **members | changes)
    return file.getvalue()


def operator(kind, **fields):
    return L2 | {"operator": {"kind": kind, **fields}}


@pytest.mark.parametrize(
    ("job", "limit"),
    [
        (body(L2, shape=[HUGE] * 8), "UNKNOWNS"),
        (body({"kind": "total_variation"}, shape=[10**5, 10**5]), "UNKNOWNS"),
        (body({"kind": "group_l2", "groups": [[HUGE - 1]]}, shape=[HUGE]), "UNKNOWNS"),
        (body(*[L2] * 5_000), "TERMS"),
        (body(L2 | {"prox": "hj"}, samples=10**12), "SAMPLES"),
        (body({"kind": "l1", "prox": "hj"}, shape=[10**6], samples=10**6), "ENTRIES"),
        (body({"kind": "black_box", "function": "a:b"}, shape=[10**6]), "SAMPLED_UNKNOWNS"),
        (body(operator("sparse", shape=[HUGE, 2], rows=[], columns=[], values=[])), "ENTRIES"),
        (body(*[operator("difference", order=50)] * 2, shape=[4 * 10**6]), "ENTRIES"),
        (body(L2 | {"operator": [[1]] * 1_000}, shape=[1, 10**6]), "ENTRIES"),
        (
            body(operator("convolution", kernel=[[1]] * 999, boundary="zero"), shape=[1, 10**6]),
            "ENTRIES",
        ),
        (body(*[{"kind": "total_variation"}] * 200, shape=[2048, 2048]), "ENTRIES"),
        (
            body(
                {"kind": "group_l2", "groups": [list(range(20_000))] + [[0]] * 20_000},
                shape=[20_000],
            ),
            "ENTRIES",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_small_request_for_a_huge_problem_names_its_limit(capped, job, limit):
    assert f"HJPROX_MAX_{limit})" in refusal(capped.post("/v1/jobs", json=job), 422)["detail"]


def test_the_largest_problems_are_planned_in_little_memory(capped):
    blur = {"kind": "convolution", "kernel": np.ones((9, 9)).tolist(), "boundary": "zero"}
    terms = [{"kind": "least_squares", "operator": blur}, {"kind": "total_variation", "prox": "hj"}]
    terms += [{"kind": "l1", "operator": {"kind": "difference", "order": 3}}, {"kind": "nuclear"}]
    assert capped.post("/v1/plans", json=body(*terms, shape=[2048, 2048])).status_code == 200


@pytest.mark.parametrize(
    ("start", "repeated", "times", "status", "limit"),
    [
        (b"", b"[", 10**6, 422, "JSON_DEPTH"),
        (b'["\\\\",', b'{"a":', 100, 422, "JSON_DEPTH"),
        (b"[", b"[],", 5 * 10**6, 413, "JSON_VALUES"),
        (b"", b" ", 65 * MIB, 413, "BODY_BYTES"),
    ],
)
def test_a_body_past_a_limit_names_it(capped, start, repeated, times, status, limit):
    answer = capped.post("/v1/jobs", content=start + repeated * times)
    assert f"HJPROX_MAX_{limit})" in refusal(answer, status)["detail"]


def test_brackets_in_text_are_not_nesting(http):
    assert http.post("/v1/plans", json=SOFT_THRESHOLD | {"name": '\\"[{' * 50}).status_code == 200


def test_a_body_of_unstated_length_is_cut_off(idle_api):
    answer = idle_api(max_body_bytes=1_000).post("/v1/jobs", content=(b" " * 600 for _ in "12"))
    assert "HJPROX_MAX_BODY_BYTES" in refusal(answer, 413)["detail"]


def test_yaml_aliases_do_not_multiply(capped):
    lines = ["a0: &a0 [x, x]"] + [f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]" for n in range(40)]
    long_text = f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 20_000}]"
    for text, status in (("\n".join(lines), 400), (long_text, 413)):
        headers = {"Content-Type": "application/yaml"}
        refusal(capped.post("/v1/jobs", content=text, headers=headers), status)


def test_an_archive_that_unpacks_to_too_much_is_not_unpacked(capped):
    file, count = io.BytesIO(), 150 * MIB
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("format.npy", npy(np.array("csr")))
        archive.writestr("shape.npy", npy(np.array([2, 2])))
        archive.writestr("data.npy", header((count,), "|i1") + bytes(count))
    assert len(file.getvalue()) < MIB
    assert "HJPROX_MAX_UPLOAD_BYTES" in refusal(upload(capped, file.getvalue())[0], 413)["detail"]


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (header((10**12,)), 422),
        (header((-1, -1)) + bytes(8), 422),
        (b"\x93NUMPY\x02\x00\xff\xff\xff\xff", 422),
        (npy(np.ones(3))[:-1], 422),
        (npy(np.array(["text"])), 422),
        (npy(np.ones(2, complex)), 422),
        (b"", 422),
        (b"PK\x03\x04 and no more", 422),
        (sparse_file(indices=[10**9]), 422),
        (sparse_file(indptr=[0, 10**9, 0], data=np.empty(0), indices=np.empty(0, int)), 422),
        (sparse_file(format="dia"), 422),
        (sparse_file(other=[1]), 422),
        (sparse_file(shape=[2, 10**15]), 413),
    ],
    ids=lambda value: "",
)
def test_an_unsound_upload_is_refused(capped, server, content, status):
    answer, pointer = upload(capped, content)
    refusal(answer, status)
    assert capped.head(f"/v1/arrays/{pointer['sha256']}").status_code == 404
    assert not list(server.data_dir.glob("arrays/incoming-*"))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo"])
def test_what_scipy_saves_is_taken(http, client, layout):
    file = io.BytesIO()
    sp.save_npz(file, sp.coo_array(np.array([[2, 0], [1, 4]])).asformat(layout))
    term = {"kind": "least_squares", "operator": upload(http, file.getvalue())[1], "target": [2, 9]}
    job = client.job(http.post("/v1/jobs", json=body(term)).json()["id"])
    np.testing.assert_allclose(job.result(120).x, [1, 2], atol=1e-3)


def test_an_upload_must_match_its_digest(http):
    assert refused_field(http.put(f"/v1/arrays/{'0' * 64}", content=npy(np.ones(2)))) == "sha256"


def test_uploads_are_limited_singly_for_a_problem_and_for_a_token(idle_api):
    http = idle_api(max_upload_bytes=10_000, max_stored_bytes=15_000)
    assert "MAX_UPLOAD_BYTES" in refusal(upload(http, npy(np.ones(2_000)))[0], 413)["detail"]
    term = L2 | {"target": upload(http, npy(np.ones(1_000)))[1]}
    assert http.post("/v1/plans", json=body(term, shape=[1_000])).status_code == 200
    twice = http.post("/v1/plans", json=body(term, term, shape=[1_000]))
    assert "MAX_UPLOAD_BYTES" in refusal(twice, 422)["detail"]
    assert "MAX_STORED_BYTES" in refusal(upload(http, npy(np.zeros(1_000)))[0], 413)["detail"]


def test_each_token_has_a_queue_of_limited_length(idle_api, tmp_path):
    http = idle_api(max_queued_jobs=2)
    paths = [http.post("/v1/jobs", json=SOFT_THRESHOLD).headers["Location"] for _ in "12"]
    full = http.post("/v1/jobs", json=SOFT_THRESHOLD)
    assert "HJPROX_MAX_QUEUED_JOBS" in refusal(full, 429)["detail"] and full.headers["Retry-After"]
    other = {"Authorization": f"Bearer {create_token(tmp_path / 'data', 'other')}"}
    assert http.post("/v1/jobs", json=SOFT_THRESHOLD, headers=other).status_code == 202
    http.post(f"{paths[0]}/cancel")
    assert http.post("/v1/jobs", json=SOFT_THRESHOLD).status_code == 202
    refusal(http.post(f"{paths[0]}/resume"), 429)


@pytest.mark.parametrize(
    "target", ["[1, NaN]", "[Infinity, 1]", "[1e999, 1]", "[1, null]", "[[1], [1, 2]]", '["1", 2]']
)
def test_bad_numbers_are_refused_by_field(http, target):
    text = json.dumps(body(L2, L2 | {"target": "HERE"})).replace('"HERE"', target)
    assert refused_field(http.post("/v1/jobs", content=text)) == "problem.terms[1].target"


def test_nan_in_an_upload_is_refused_by_field_and_open_box_sides_are_not(http):
    _, pointer = upload(http, npy(np.array([1, np.nan])))
    answer = http.post("/v1/plans", json=body(L2 | {"target": pointer}))
    assert refused_field(answer) == "problem.terms[0].target"
    box = {"kind": "box", "lower": [0, None], "upper": upload(http, npy(np.array([np.inf, 1])))[1]}
    assert http.post("/v1/plans", json=body(L2, box)).status_code == 200


@pytest.mark.parametrize(
    ("content", "status"),
    [
        (b"", 400),
        (b"{'problem': 1}", 400),
        (b"\xff\xfe{\x00}\x00", 400),
        (b"1" * 10_000, 400),
        (b"[]", 422),
        (b'{"\\ud800": 1}', 422),
        (json.dumps(SOFT_THRESHOLD | {"name": "\ud800"}).encode(), 422),
        (json.dumps(body({"kind": "\ud800"})).encode(), 422),
        (json.dumps(body({"kind": "group_l2", "groups": [["x"] * 110_000]})).encode(), 422),
    ],
    ids=lambda value: "",
)
def test_a_malformed_body_is_refused(http, content, status):
    assert len(json.dumps(refusal(http.post("/v1/jobs", content=content), status))) < 5_000


def test_unknown_routes_and_methods_get_problem_details(http):
    refusal(http.get("/v1/nothing"), 404)
    refusal(http.patch("/v1/jobs"), 405)
