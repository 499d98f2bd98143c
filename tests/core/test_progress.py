"""Long work shows in the log of a batch job, where there is no terminal. Short work does not."""

import pytest

from brcl._core import progress


@pytest.mark.parametrize("name", ["inspect", "embed"])
@pytest.mark.parametrize(("seconds", "shown"), [(0, True), (3600, False)])
def test_a_log_shows_only_long_work(command, small_run, monkeypatch, name, seconds, shown):
    monkeypatch.setattr(progress, "_SECONDS", seconds)
    run = [f"run={small_run.folder}"] if name == "embed" else []
    said = command(name, "source=bundled/site", *run)
    assert not said.error
    assert ("/6368 [" in said.err) == shown


def test_a_bar_within_another_leaves_no_cursor_movements_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SECONDS", 0)
    for _ in progress.progress(range(2), "outer"):
        list(progress.progress(range(2), "inner"))
    log = capsys.readouterr().err
    assert "inner" in log
    assert "\x1b" not in log
