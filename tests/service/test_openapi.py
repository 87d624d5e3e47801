"""The OpenAPI document is true, its examples work, and fuzzing by it finds no server error."""

import re
import subprocess
import sys

import jsonschema
import numpy as np
import pytest

from hjprox_service.tokens import create_token

ANSWERS = {"sampled_l1": [2, 0], "mixture": None, "black_box": [1, 0]}


def test_the_examples_fit_their_schema_and_run(http, client):
    document = http.get("/openapi.json").json()
    media = document["paths"]["/v1/jobs"]["post"]["requestBody"]["content"]["application/json"]
    assert media["examples"].keys() == ANSWERS.keys()
    for name, example in media["examples"].items():
        jsonschema.validate(
            example["value"], media["schema"] | {"components": document["components"]}
        )
        result = client.job(http.post("/v1/jobs", json=example["value"]).json()["id"]).result(120)
        assert result.success, name
        if ANSWERS[name]:
            np.testing.assert_allclose(result.x, ANSWERS[name], atol=5e-3)


def test_every_reference_resolves(http):
    answer = http.get("/openapi.json")
    wanted = set(re.findall(r'"\$ref":"([^"]+)"', answer.text))
    assert wanted <= {
        f"#/components/schemas/{name}" for name in answer.json()["components"]["schemas"]
    }


def test_the_docs_page_fetches_nothing_from_outside(http):
    page = http.get("/docs")
    links = re.findall(r'(?:src|href)="([^"]+)"', page.text)
    assert len(links) >= 2 and all(re.match("/[a-z]", link) for link in links)
    assert all(http.get(link).status_code == 200 for link in links)
    assert page.headers["Content-Security-Policy"].startswith("default-src 'self'")


@pytest.mark.slow
def test_schemathesis_finds_no_server_error(idle_api, tmp_path):
    """Nothing that it submits is run: the API has no coordinator, and the token no `code` scope."""
    url, token = str(idle_api().base_url), create_token(tmp_path / "data", "fuzzer")
    conforming = ("status_code", "content_type", "response_schema")
    checks = ",".join(["not_a_server_error", *(f"{part}_conformance" for part in conforming)])
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{url}/openapi.json"]
    command += ["--header", f"Authorization: Bearer {token}", "--checks", checks, "--seed", "1"]
    command += ["--phases", "examples,fuzzing", "--max-examples", "15", "--no-color"]
    # These two are right to answer 503, and to stream for ever, with no coordinator.
    command += ["--exclude-path-regex", "readyz|events", "--suppress-health-check", "all"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=280)
    assert run.returncode == 0, run.stdout + run.stderr
    assert int(re.search(r"(\d+) generated", run.stdout)[1]) > 100
