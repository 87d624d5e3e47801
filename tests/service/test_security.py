"""Who gets in, what they see, and what they can run."""

import base64
import pickle
import re
import stat
from pathlib import Path

import numpy as np
import pytest
from fastapi.routing import iter_route_contexts

from hjprox.terms.code import PYTHON_VERSION
from hjprox_service.api.objectives import registered_objectives
from hjprox_service.errors import ServiceError
from hjprox_service.tokens import create_token, list_tokens, revoke_token
from tests.service.problems import SOFT_THRESHOLD, body, npy, refusal, refused_field, upload

PUBLIC = re.compile(r"/|/healthz|/readyz|/openapi\.json|/docs(/.*)?|/static(/.*)?")


class Touch:
    """Leaves a file behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def pickled(thing):
    return {"pickle": base64.b64encode(pickle.dumps(thing)).decode(), "python": PYTHON_VERSION}


def private_routes(app):
    routes = [
        route for route in iter_route_contexts(app.routes) if not PUBLIC.fullmatch(route.path)
    ]
    return [(method, route.path) for route in routes for method in route.methods]


def test_every_route_but_the_public_ones_refuses_a_bad_token(idle_api, server, client, guest):
    routes = private_routes(idle_api().app)
    assert {("POST", "/v1/jobs"), ("GET", "/metrics"), ("PUT", "/v1/arrays/{sha256}")} < {*routes}
    http = guest(code=True)
    job = http.post("/v1/jobs", json=SOFT_THRESHOLD).json()["id"]
    revoke_token(server.data_dir, http.name)
    del http.headers["Authorization"]
    living = guest().token

    for token in (None, http.token, living[:-4] + "aaaa", server.token[:-1], "hjx_"):
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        for method, path in routes:
            url = path.format(id=job, sha256="0" * 64)
            answer = http.request(method, url, headers=headers, content=b"{ not even JSON")
            assert answer.status_code == 401, (method, path)
            assert answer.headers["WWW-Authenticate"] == "Bearer"
    for path in ("/", "/healthz", "/readyz", "/docs", "/openapi.json"):
        assert http.get(path).status_code == 200


def test_a_token_sees_only_its_own_jobs(idle_api, guest, http):
    mine, theirs = guest(), guest(code=True)
    job = mine.post("/v1/jobs", json=SOFT_THRESHOLD).json()
    assert job["owner"] == mine.name
    assert theirs.get("/v1/jobs").json() == {"jobs": [], "total": 0, "next": None}
    for method, path in private_routes(idle_api().app):
        if "{id}" in path:
            refusal(theirs.request(method, path.format(id=job["id"])), 404)
    assert [found["id"] for found in mine.get("/v1/jobs").json()["jobs"]] == [job["id"]]
    assert http.get(f"/v1/jobs/{job['id']}").status_code == 200


def test_a_token_sees_only_its_own_arrays(guest, http):
    mine, theirs, content = guest(), guest(), npy(np.random.default_rng().random(2))
    _, pointer = upload(mine, content)
    path, job = f"/v1/arrays/{pointer['sha256']}", body({"kind": "l2", "target": pointer})
    assert mine.get(path).content == http.get(path).content == content
    assert mine.post("/v1/plans", json=job).status_code == 200
    assert theirs.get(path).status_code == theirs.head(path).status_code == 404
    assert refused_field(theirs.post("/v1/plans", json=job)) == "problem.terms[0].target"


def test_revoking_a_token_ends_its_event_stream(server, client, guest, trials, tmp_path):
    http = guest()
    (tmp_path / "gate").touch()
    box = {"kind": "black_box", "function": "trials:valley", "params": {"gate": f"{tmp_path}/gate"}}
    job = client.job(http.post("/v1/jobs", json=body(box)).json()["id"])
    with http.stream("GET", f"/v1/jobs/{job.id}/events") as stream:
        revoke_token(server.data_dir, http.name)
        stream.read()
    assert not job.refresh().state.ended
    job.cancel()


def test_without_the_code_scope_nothing_but_registered_objectives_runs(
    server, client, guest, trials, tmp_path
):
    http, proof = guest(), tmp_path / "ran"
    (server.objectives / "imports_things.py").write_text("import os\nfrom os import system\n")
    known = {"function": "trials:valley"}
    for fields, field in [
        ({"function": pickled(Touch(proof))}, "function"),
        ({"command": ["touch", str(proof)]}, "command"),
        ({"function": "os:system"}, "function"),
        ({"function": "imports_things:system"}, "function"),
        ({"function": "imports_things:os.system"}, "function"),
        ({"function": "trials:valley.__globals__"}, "function"),
        (known | {"gradient": "os:system"}, "gradient"),
        (known | {"gradient": pickled(Touch(proof))}, "gradient"),
        (known | {"params": {"seconds": pickled(Touch(proof))}}, "params.seconds"),
        (
            known | {"resources": {"node:__internal_head__": 0.001}},
            "resources.node:__internal_head__",
        ),
        (known | {"resources": {"CPU": 0}}, "resources.CPU"),
    ]:
        for route in ("/v1/jobs", "/v1/plans"):
            answer = http.post(route, json=body({"kind": "black_box", **fields}))
            assert refused_field(answer, 403) == f"problem.terms[0].{field}"

    nested = known | {"params": {"seconds": [{"deep": pickled(Touch(proof))}]}}
    answer = http.post("/v1/jobs", json=body({"kind": "black_box", **nested}, max_iterations=1))
    assert answer.status_code == 403 or client.job(answer.json()["id"]).wait(120)

    objects, _ = upload(http, npy(np.array([Touch(proof)], object), allow_pickle=True))
    assert "Python objects" in refusal(objects, 422)["detail"]
    refusal(upload(http, pickle.dumps(Touch(proof)))[0], 422)
    yaml = f"problem: !!python/object/apply:os.mkdir ['{proof}']"
    refusal(http.post("/v1/jobs", content=yaml, headers={"Content-Type": "application/yaml"}), 400)
    assert not proof.exists()

    allowed = http.post("/v1/jobs", json=body({"kind": "black_box", **known}, max_iterations=2))
    assert client.job(allowed.json()["id"]).result(120).nfev > 0
    assert "trials:valley" in http.get("/v1/objectives").json()["objectives"]


def test_code_runs_only_on_workers_which_lack_the_token(server, client, guest, tmp_path):
    http, proof = guest(code=True), tmp_path / "ran"
    job = body({"kind": "black_box", "function": pickled(Touch(proof))})
    assert http.post("/v1/plans", json=job).status_code == 200
    assert not proof.exists()

    class Marks:
        def __reduce__(self):
            code = f"open({str(proof)!r}, 'w').write(repr(__import__('os').environ))"
            return eval, (
                f"({code}, open('{proof}.pid', 'w').write(str(__import__('os').getpid())))",
            )

    job = body({"kind": "black_box", "function": pickled(Marks())})
    client.job(http.post("/v1/jobs", json=job).json()["id"]).wait(120)
    ours = {server.process.pid, server.coordinators()[0].pid}
    assert int(Path(f"{proof}.pid").read_text()) not in ours
    assert "PATH" in proof.read_text() and server.token not in proof.read_text()


def test_registered_objectives_are_public_definitions(tmp_path):
    files = {
        "model.py": "from os import system\ndef f(x): ...\ndef _hidden(x): ...\nclass Rig: ...",
        "chosen.py": "__all__ = ['fast']\ndef slow(x): ...\nfast = slow",
        "pack/__init__.py": "def top(x): ...",
        "pack/inner.py": "def deep(x): ...",
        "_private.py": "def f(x): ...",
        "broken.py": "def f(",
        "subprocess.py": "def run(x): ...",
    }
    (tmp_path / "pack").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    expected = ["chosen:fast", "model:Rig", "model:f", "pack.inner:deep", "pack:top"]
    assert registered_objectives(tmp_path) == expected


def test_no_token_is_stored_or_logged(server, guest):
    http = guest()
    http.post("/v1/jobs", json=SOFT_THRESHOLD, params={"token": http.token})
    http.get("/v1/jobs", headers={"Authorization": f"Bearer {http.token}x"})
    written = server.log.read_bytes() + b"".join(
        path.read_bytes() for path in server.data_dir.glob("*") if path.is_file()
    )
    assert http.name.encode() in written
    assert http.token[-20:].encode() not in written and server.token.encode() not in written
    assert not any(server.token in " ".join(p.cmdline()) for p in server.coordinators())
    for path in (server.data_dir, *server.data_dir.iterdir()):
        assert stat.S_IMODE(path.stat().st_mode) & 0o077 == 0, path


def test_tokens_are_managed_with_the_service_down(tmp_path):
    create_token(tmp_path, "ada", code=True)
    create_token(tmp_path, "ci")
    revoke_token(tmp_path, "ada")
    listed = [(token.name, token.scopes, bool(token.revoked_at)) for token in list_tokens(tmp_path)]
    assert listed == [("ada", ["code"], True), ("ci", [], False)]
    for name, complaint in (("ada", "taken"), ("owner", "taken"), ("a b", "letters")):
        with pytest.raises(ServiceError, match=complaint):
            create_token(tmp_path, name)
    with pytest.raises(ServiceError, match="no token named"):
        revoke_token(tmp_path, "bob")
