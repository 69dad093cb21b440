from pathlib import Path

import pytest
from typer.testing import CliRunner

from adanrg.interfaces.cli import app


@pytest.fixture
def adanrg(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, text=None):
        if text is not None:
            Path("run.toml").write_text(text, encoding="utf-8")
        return CliRunner().invoke(app, arguments, catch_exceptions=False)

    return invoke
