"""deepmimo's own download code, against a server on this machine that fails as real ones do."""

import importlib
import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest

from tests.samples import random_rays, write_v4

CITIES = ["city_a", "city_b", "city_c"]


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        name = self.path[-len("city_a.zip") : -len(".zip")]
        fault = self.server.faults.get(name)
        if self.path.startswith("/api/"):
            self.server.asked.append(name)
            if fault != "hangs up":
                status = 429 if fault == "refuses" else 200
                self.answer(status, f'{{"redirectUrl": "/files/{name}.zip"}}'.encode())
            return
        archive = (self.server.folder / f"{name}.zip").read_bytes()
        if fault == "refuses the file":
            self.answer(429, b"")
        else:
            length = None if fault == "drops without a length" else len(archive)
            self.answer(200, archive[:500] if fault else archive, length)

    def answer(self, status, body, length=None):
        self.send_response(status)
        if length:
            self.send_header("Content-Length", length)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    download = importlib.import_module("deepmimo.api.download")
    with HTTPServer(("127.0.0.1", 0), Handler) as mock:
        mock.folder, mock.faults, mock.asked = tmp_path / "served", {}, []
        for seed, name in enumerate(CITIES):
            folder = write_v4(mock.folder / name, random_rays(seed=seed))
            shutil.make_archive(folder, "zip", folder)
        address = f"http://127.0.0.1:{mock.server_port}"
        monkeypatch.setattr(download, "API_BASE_URL", address)
        monkeypatch.setattr(download, "time", SimpleNamespace(sleep=lambda _: None))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        assert download.download_url("city").startswith(address)  # no test may reach the real one
        threading.Thread(target=mock.serve_forever, args=[0.01]).start()
        yield mock
        mock.shutdown()


@pytest.mark.parametrize(
    ("fault", "advice"),
    [
        ("refuses", "A later rerun goes on"),
        ("refuses the file", "A later rerun goes on"),
        ("hangs up", "run the same command"),
        ("drops", "run the same command"),
        ("drops without a length", "run the same command"),
    ],
)
def test_a_failing_server_costs_no_finished_scenario(command, server, fault, advice):
    keys = [f"data.train=[{','.join(CITIES)}]", "data.download=true"]
    server.faults["city_b"] = fault
    for _ in range(2):
        error = command("prepare", *keys).error
        assert "city_b failed" in error and advice in error and "scenarios are kept" in error
        assert {path.name[:6] for path in Path("deepmimo_scenarios").glob("city*")} == {"city_a"}
    server.faults.clear()
    assert not command("prepare", *keys).error
    assert server.asked == ["city_a", "city_b", "city_b", "city_b", "city_c"]
