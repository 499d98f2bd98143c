import subprocess
import sys

import pytest

from tests.samples import ROOT


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the memory as Linux reports it")
def test_the_papers_experiment_survives_two_kills_with_a_few_links_in_each_city():
    script = [sys.executable, ROOT / "benchmarks/rehearsal.py", "0.0007"]
    done = subprocess.run(script, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" GB, ") == 4
    assert "4 methods, 3 tasks, 5 label_fractions, 11 test_sets" in done.stdout
