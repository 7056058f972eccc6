"""Record a commit and the working tree, and report the sections that differ."""

import hashlib
import json
import math
import os
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks import real_data
from benchmarks.real_data import ROOT

from . import library
from .compare import Difference, differences

PACKAGE = Path(__file__).parent
LIBRARIES = ("numpy", "pandas", "pydantic", "scipy", "statsmodels")
FIELDS_SHOWN = 8


def same(base: str, sections: Sequence[str], cache: Path, jobs: int) -> bool:
    """Print how the working tree's results differ from the commit's. Return whether none does."""
    if not real_data.FOLDER.is_dir():
        sys.exit(real_data.ABSENT)
    commit = _git("rev-parse", "--verify", f"{base}^{{commit}}").decode().strip()
    with tempfile.TemporaryDirectory() as scratch:
        old_tree, new_tree, new = (Path(scratch, name) for name in ("old", "new", "recording"))
        old = cache.resolve() / f"{commit[:12]}-{_conditions()}"
        _check_out(commit, old_tree)
        _copy_working_tree(new_tree)
        every = list(dict.fromkeys([*_sections(new_tree), *_sections(old_tree)]))
        if unknown := set(sections) - set(every):
            sys.exit(f"No section {', '.join(sorted(unknown))}. There are: {', '.join(every)}.")
        sections = sections or every
        _record(commit[:12], old_tree, old, sections, jobs)
        _record("the working tree", new_tree, new, sections, jobs)
        differing = [
            section
            for section in sections
            if not report(section, _read(old, section), _read(new, section))
        ]
    print(f"Differing from {base}: {' '.join(differing)}" if differing else f"Same as {base}.")
    return not differing


def report(section: str, old: dict[str, Any] | None, new: dict[str, Any] | None) -> bool:
    """Print a section's differing fields, each with its largest gap. Return whether it has none."""
    if old is None or new is None:
        where = "the base" if old is None else "the working tree"
        print(f"{section}: DIFFERS: it failed or is absent in {where}")
        return False
    fields: dict[str, list[Difference]] = defaultdict(list)
    for found in differences(old, new):
        fields[".".join(key for key in found.path[1:] if isinstance(key, str))].append(found)
    if not fields:
        print(f"{section}: same in {len(new)} cells")
        return True
    cells = {found.path[0] for each in fields.values() for found in each}
    print(f"{section}: DIFFERS in {len(cells)} of {len(old | new)} cells")
    worst = {field: max(each, key=lambda found: found.relative) for field, each in fields.items()}
    for field in sorted(worst, key=lambda field: -worst[field].relative)[:FIELDS_SHOWN]:
        found = worst[field]
        gap = f", by up to {found.relative:.1e}" if found.relative < math.inf else ""
        print(f"  {field or 'a whole cell or result'}: {len(fields[field])} values{gap}")
        print(f"    in {found.path[0]}\n    - {found.old!r:.300}\n    + {found.new!r:.300}")
    if len(fields) > FIELDS_SHOWN:
        print(f"  and {len(fields) - FIELDS_SHOWN} more fields")
    return False


def _conditions() -> str:
    """Hash what a commit's recording also depends on: the recorder, the libraries and the data."""
    digest = hashlib.sha256(repr([sys.version, *map(version, LIBRARIES)]).encode())
    recorder = [PACKAGE / name for name in ("library.py", "record.py", "replay.py")]
    for path in (*recorder, *sorted(real_data.FOLDER.glob("*.csv"))):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:12]


def _git(*arguments: str) -> bytes:
    done = subprocess.run(["git", *arguments], cwd=ROOT, stdout=subprocess.PIPE)
    if done.returncode:
        sys.exit(done.returncode)
    return done.stdout


def _check_out(commit: str, tree: Path) -> None:
    tree.mkdir()
    subprocess.run(["tar", "-x"], input=_git("archive", commit), cwd=tree, check=True)


def _copy_working_tree(tree: Path) -> None:
    """Take a copy, so that edits made during the run cannot reach it."""
    names = _git("ls-files", "-z", "--cached", "--others", "--exclude-standard").decode()
    for name in names.split("\0"):
        if (ROOT / name).is_file():
            (tree / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tree / name)


def _sections(tree: Path) -> list[str]:
    modules = sorted((tree / "benchmarks" / "validation").glob("*.py"))
    own = [path.stem for path in modules if b"\ndef section(" in path.read_bytes()]
    return [*library.SECTIONS, *own]


def _record(name: str, tree: Path, folder: Path, sections: Sequence[str], jobs: int) -> None:
    """Record those of the tree's sections that the folder lacks."""
    present = _sections(tree)
    wanted = [s for s in sections if s in present and not (folder / f"{s}.json").exists()]
    if not wanted:
        return
    print(f"Recording {name}", file=sys.stderr)
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copytree(PACKAGE, tree / "benchmarks" / "_recorder")
    environment = os.environ | {
        "PYTHONPATH": str(tree),
        "CURVECHECK_TEST_DATA": str(real_data.FOLDER.resolve()),
        "OPENBLAS_NUM_THREADS": "1",
    }
    command = [sys.executable, "-m", "benchmarks._recorder.record", folder, str(jobs), *wanted]
    subprocess.run(command, cwd=tree, env=environment, check=False)


def _read(folder: Path, section: str) -> dict[str, Any] | None:
    path = folder / f"{section}.json"
    return json.loads(path.read_bytes()) if path.exists() else None
