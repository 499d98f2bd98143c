"""The ``out`` folder of a fit, whose files change together."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from brcl._core.errors import BRCLError
from brcl._core.locks import claim
from brcl.predictors.storage import PREDICTOR_FILE

_STAGE = ".partial-fit"


def _cannot_write(folder: Path, error: OSError) -> BRCLError:
    return BRCLError(
        f"Cannot write {folder}: {error.strerror or error}. Check the path, the free space and the "
        "permissions, or choose another out."
    )


def _publish(stage: Path, folder: Path) -> None:
    """Move the files in, so that no moment shows a predictor beside the report of another."""
    companions = sorted(path.name for path in stage.iterdir() if path.name != PREDICTOR_FILE)
    for name in companions:
        (folder / name).unlink(missing_ok=True)
    for name in (PREDICTOR_FILE, *reversed(companions)):
        (stage / name).replace(folder / name)


def _remove_if_unused(folders: list[Path]) -> None:
    """Take away the new folders of a fit that was refused, from the innermost out."""
    with suppress(OSError):
        for folder in folders:
            if [path.name for path in folder.iterdir()] == [".lock"]:
                (folder / ".lock").unlink()
            folder.rmdir()  # which fails on one that holds anything


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Claim ``folder``, and yield an empty one whose files move there if all goes well.

    So one fit writes it at a time, and its files change together. A folder that is in use or
    cannot be written is refused at once. Its other files stay.
    """
    stage = folder / _STAGE
    with ExitStack() as stack:
        new = [each for each in (folder, *folder.parents) if not each.exists()]
        stack.callback(_remove_if_unused, new)
        try:
            stack.enter_context(claim(folder))
            shutil.rmtree(stage, ignore_errors=True)  # what a killed fit left
            stage.mkdir()
        except OSError as error:
            raise _cannot_write(folder, error) from error
        stack.callback(shutil.rmtree, stage, ignore_errors=True)
        yield stage
        try:
            _publish(stage, folder)
        except OSError as error:
            raise _cannot_write(folder, error) from error
