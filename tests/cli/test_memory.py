import os
import platform
import subprocess
import sys

import pytest

SCRIPT = """
import psutil
from brcl.cli.memory import keep_freed_memory

keep_freed_memory()
before = psutil.Process().memory_info().rss
blocks = [bytearray(b"x") * 2**24 for _ in range(8)]
del blocks
print((psutil.Process().memory_info().rss - before) // 2**20)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
@pytest.mark.parametrize(
    ("setting", "kept_mib"), [({}, 128), ({"MALLOC_TRIM_THRESHOLD_": "100000"}, 0)]
)
def test_freed_memory_is_kept_unless_the_user_tunes_malloc(setting, kept_mib):
    untuned = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    out = subprocess.check_output([sys.executable, "-c", SCRIPT], env=untuned | setting)
    assert int(out) == pytest.approx(kept_mib, abs=24)


@pytest.mark.parametrize(
    ("before", "frozen_and_enabled"),
    [
        ("", "True True"),
        ("gc.disable()", "False False"),
        ("sys.modules['torch'] = 0", "False True"),
    ],
)
def test_only_a_fresh_process_hides_its_imports_from_the_collector(before, frozen_and_enabled):
    script = f"""
import gc, sys
from brcl.cli.memory import lasting_imports
{before}
count = gc.get_freeze_count()
with lasting_imports():
    import decimal
print(gc.get_freeze_count() > count, gc.isenabled())
"""
    out = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert out.strip() == frozen_and_enabled
