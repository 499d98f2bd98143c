"""Whether a folder holds the run that is asked for. Two runs that differ never share one."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from brcl._core import released
from brcl._core.errors import BRCLError, warn
from brcl._core.files import write_json
from brcl._core.settings import to_dict
from brcl.data import DataConfig, Splits
from brcl.data.stores.store import Store
from brcl.parts.hashing import can_be_checked, sketches_agree
from brcl.parts.importing import packages_in
from brcl.parts.part import SOURCE, TARGET, WEIGHTS
from brcl.parts.source import changed_modules, library_hash, module_hashes
from brcl.runs.checkpoint import CHECKPOINT
from brcl.runs.differences import Settings, changed_settings, flat_tree, without, without_code
from brcl.runs.folder import (
    ENCODER,
    FORMAT_VERSION,
    FREE_KEYS,
    MANIFEST,
    History,
    open_run,
    package_versions,
)

# What a small step of a run's parts gave: ``sketches`` by name, the ``machine``, and the seed
# that the parts were ``fitted_with_seed``, if any learns.
Replay = dict[str, Any]


def describe_run(
    config: dict[str, Any], defaults: dict[str, Any], splits: Splits, history: History
) -> dict[str, Any]:
    """The ``run.json`` of a new run, but for its ``code``.

    Args:
        config: its settings.
        defaults: those of its parts' settings.
        splits: its data.
        history: what its ``init`` was trained on.
    """

    def summary(store: Store) -> dict[str, Any]:
        names = {key: store.manifest[key] for key in ("name", "digest", "identity")}
        return names | {"marks": " ".join(store.data_hashes())} | store.data.panel.record()

    manifest = {
        "format_version": FORMAT_VERSION,
        "config": config,
        "versions": package_versions(),
        "sources": list(map(summary, splits.train_stores)),
        "test_sources": list(map(summary, splits.test_stores)),
        "inherited": " ".join(each for split in history for each in split["hashes"]),
        "history": history,
        "defaults": defaults,
        "num_train": len(splits.train),
    }
    return json.loads(json.dumps(manifest))


def describe_code(config: dict[str, Any], replay: Replay | None) -> dict[str, Any]:
    """The ``code`` of ``run.json``. The user's modules count only for a run with own parts."""
    packages = packages_in(config)
    modules = module_hashes(packages) if packages else {}
    return {"library": library_hash(), "modules": modules, "replay": replay}


def replays_differ(first: Replay | None, second: Replay | None) -> bool:
    """Whether two replays differ by more than rounding, which is larger between two machines."""
    if not (first and second) or first["fitted_with_seed"] != second["fitted_with_seed"]:
        return False
    tolerance = 1e-6 if first["machine"] == second["machine"] else 2e-3
    ours, theirs = first["sketches"], second["sketches"]
    return not all(sketches_agree(ours[k], theirs[k], tolerance) for k in ours.keys() & theirs)


def recorded_replay(folder: Path) -> Replay | None:
    """The replay of the run that is in ``folder``, if it has one."""
    stored = open_run(folder).manifest if (folder / MANIFEST).is_file() else {}
    return stored.get("code", {}).get("replay")


def recorded_precision(folder: Path) -> str | None:
    """The precision of the run that is in ``folder``, if there is one."""
    return open_run(folder).config["train"]["precision"] if (folder / MANIFEST).is_file() else None


def _comparable(config: dict[str, Any], groups: dict[str, Any]) -> Settings:
    """``config`` with the defaults of ``groups``, and without its sources' paths and its code."""
    config = config | {key: usual | config[key] for key, usual in groups.items()}
    config["data"] = to_dict(DataConfig(**config["data"]))
    for role in ("train", "test"):
        for source in config["data"][role] or ():
            if Path(source["path"]).is_absolute():
                source["path"] = "on disk"
    return flat_tree(without_code(config))


def _code_hashes(stored: Any, given: Any) -> Iterator[tuple[str, str | None, str]]:
    """Each hash of a part's code or first weights in two configs: the part, then both values."""
    if isinstance(stored, dict) and isinstance(given, dict):
        for key, value in given.items():
            if key in (SOURCE, WEIGHTS):
                yield given[TARGET], stored.get(key), value
            yield from _code_hashes(stored.get(key), value)
    elif isinstance(stored, list) and isinstance(given, list):
        for before, now in zip(stored, given, strict=False):
            yield from _code_hashes(before, now)


def _check_sources(folder: Path, stored: dict[str, Any], manifest: dict[str, Any]) -> None:
    for before, now in zip(stored["sources"], manifest["sources"], strict=True):
        # Earlier runs recorded no panel. Their rows are among their settings.
        rows = before.get("tx_rows", now["tx_rows"])
        if (rows, before.get("tx_pols")) != (now["tx_rows"], now.get("tx_pols")):
            raise BRCLError(
                f"The run in {folder} read {now['name']} with another panel. Choose another out, "
                "or declare the same tx_pol, tx_row and tx_column in the layout."
            )
        if before["digest"] != now["digest"]:
            raise BRCLError(
                f"The source {now['name']} is not the data that the run in {folder} began with, "
                "or has changed since. Choose another out, or restore the data."
            )
    for before, now in zip(stored.get("test_sources", ()), manifest["test_sources"], strict=False):
        if before["digest"] != now["digest"] and before["name"] != now["name"]:
            raise BRCLError(
                f"{folder} holds a run with other settings (data.test: {before['name']} there, "
                f"{now['name']} now). Choose another out, or name the new test set in evaluate."
            )


def check_folder(folder: Path, manifest: dict[str, Any], groups: dict[str, Any]) -> None:
    """Refuse a folder that holds another run, or this run's settings on data that has changed.

    Args:
        folder: the run folder, which need not exist.
        manifest: that of the run which is asked for.
        groups: the defaults of each group, such as ``train``, for runs that are older than a key.
    """
    if not (folder / MANIFEST).is_file():
        if (folder / ENCODER).exists():
            raise BRCLError(f"{folder} holds an encoder but no {MANIFEST}. Choose another out.")
        return
    run = open_run(folder)
    stored = run.manifest
    old, new = stored["config"], manifest["config"]
    records_code = "distance" in old
    if not records_code:
        old = released.upgraded_run(old, new)
    if run.predates_warmup and "gain_warmup" in new["method"]:
        old = old | {"method": {"gain_warmup": 0.0} | old["method"]}
    finished = (folder / ENCODER).is_file()
    # A run that overflowed may go on in another precision. An older run has not recorded that.
    free = FREE_KEYS if finished and records_code else FREE_KEYS | {"train.precision"}
    # Typing a part's default changes nothing. A method's settings are always all recorded.
    untyped = without(flat_tree(manifest["defaults"]), "method")
    there, now = (untyped | _comparable(config, groups) for config in (old, new))
    if changes := changed_settings(there, now, free):
        advice = "Choose another out, or use its settings to go on with it."
        if new["train"]["steps"] > old["train"]["steps"] and finished:
            advice += f" To train its encoder for more steps, add init={folder} to that other out."
        raise BRCLError(f"{folder} holds a run with other settings ({changes}). {advice}")
    was, asked = old["train"]["precision"], new["train"]["precision"]
    if was != asked and finished:
        warn(
            f"{folder} holds a run that has finished in train.precision={was}, so nothing is "
            f"trained in {asked}. For that, choose another out."
        )
    _check_sources(folder, stored, manifest)


def _is_repeatable(code: dict[str, Any]) -> bool:
    return bool(code["replay"]) and "loss" in code["replay"]["sketches"]


def _changes(stored: dict[str, Any], manifest: dict[str, Any]) -> tuple[list[str], list[str]]:
    """How the code differs from that of a stored run: surely, and perhaps."""
    hashes = list(_code_hashes(stored["config"], manifest["config"]))
    edited = [name for name, before, now in hashes if can_be_checked(before) and before != now]
    sure = [f"another {name}: its code or its first weights have changed" for name in edited]
    before, now = stored.get("code"), manifest["code"]
    own = " and ".join(dict.fromkeys(name for name, *_ in hashes))
    if before is None:
        own = " and ".join(sorted(packages_in(manifest["config"])))
        return sure, [f"brcl 0.2 trained it, so an edit of {own} would not show"] if own else []
    doubts = [f"{file} has changed" for file in changed_modules(before["modules"])]
    if before["library"] != now["library"]:
        doubts.append("brcl itself has been upgraded or edited")
    if replays_differ(before["replay"], now["replay"]):
        if before["library"] == now["library"]:
            sure.append(f"another {own}: a small step gives another result than it did")
        doubts.append(f"a small step with {own} gives another result")
    elif before["modules"] and not (_is_repeatable(before) and _is_repeatable(now)):
        doubts.append(f"a step with {own} cannot be repeated, so a file that it reads may differ")
    return sure, doubts


def check_code(folder: Path, manifest: dict[str, Any]) -> None:
    """Refuse a finished run that other code has trained, and warn if that may be so."""
    sure, doubts = _changes(open_run(folder).manifest, manifest)
    if sure:
        raise BRCLError(
            f"{folder} holds a finished run of {sure[0]}. Choose another out, or delete that run."
        )
    if doubts:
        warn(
            f"{folder} comes back as it was trained, but {', and '.join(doubts)}. If that changes "
            "the training, choose another out, or delete that run."
        )


def start_run(folder: Path, manifest: dict[str, Any]) -> None:
    """Write ``run.json``.

    An unfinished run goes on under edited code, since mending a crash is such an edit. Its record
    then has that code, and likewise the precision in which it goes on.
    """
    if (folder / CHECKPOINT).is_file() and (folder / MANIFEST).is_file():
        sure, doubts = _changes(open_run(folder).manifest, manifest)
        if changes := [f"it began with {change}" for change in sure] or doubts:
            warn(
                f"The run in {folder} goes on from its checkpoint, but {', and '.join(changes)}. "
                "To start anew, choose another out."
            )
            replay = manifest["code"]["replay"]
            if replay and replay["fitted_with_seed"] is not None:  # it may be the old code's
                manifest["code"]["replay"] = None
    write_json(folder / MANIFEST, manifest)


def finish_run(folder: Path, manifest: dict[str, Any], verdict: dict[str, Any]) -> None:
    """Add to ``run.json`` the verdict, and the user's modules that training has loaded."""
    code = manifest["code"]
    modules = describe_code(manifest["config"], None)["modules"] | code["modules"]
    added = {"code": code | {"modules": modules}, "verdict": verdict}
    write_json(folder / MANIFEST, manifest | added)
