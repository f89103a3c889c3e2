"""List the files of a folder, in the order that people number them."""

import re
import warnings
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

# A name with one of these words is that of a flat, a dark, a preview or a reconstructed slice.
_NO_VIEW = re.compile(
    r"flat|dark|white|bright|preview|compare|thumb|recon|slice|volume"
    r"|(?<![a-z])(rec|refs?|ff|df|io|di|ob|arc|spr|aso|gain|offset)(?![a-z])"
)


def natural_order(path: Path) -> list[Any]:
    """Return a sorting key with which slice2 comes before slice10."""
    return [
        int(part) if k % 2 else part for k, part in enumerate(re.split(r"(\d+)", str(path).lower()))
    ]


def files_below(folder: Path, seen: set[Path]) -> list[Path]:
    if folder.resolve() in seen:  # a link back into the tree
        return []
    seen.add(folder.resolve())
    entries = sorted(folder.iterdir(), key=natural_order)
    return [
        file
        for entry in entries
        for file in (files_below(entry, seen) if entry.is_dir() else [entry])
    ]


def is_pattern(path: Path) -> bool:
    return not path.exists() and any(mark in path.name for mark in "*?[")


def named_files(path: Path) -> list[Path]:
    """List the visible files in a folder, those that match a pattern, or the one file."""
    if not (path.is_dir() or is_pattern(path)):
        return [path]
    entries = path.iterdir() if path.is_dir() else path.parent.glob(path.name)
    visible = [entry for entry in entries if not entry.is_dir() and not entry.name.startswith(".")]
    return sorted(visible, key=natural_order)


def some_names(files: Sequence[Path]) -> str:
    return ", ".join(file.name for file in files[:5]) + ", ..." * (len(files) > 5)


def _kind(file: Path) -> str:
    return re.sub(r"\d+", "#", file.name)


def without_other_images(folder: Path, files: list[Path]) -> list[Path]:
    """Leave out the images whose names have more words for what is no view than a series has."""
    words = {kind: len(_NO_VIEW.findall(kind.lower())) for kind in set(map(_kind, files))}
    series = [kind for kind, count in Counter(map(_kind, files)).items() if count > 2]
    fewest = min((words[kind] for kind in series), default=max(words.values()))
    if others := [file for file in files if words[_kind(file)] > fewest]:
        warnings.warn(
            f"left out {len(others)} image(s) in {folder} that are not named as views are "
            f"({some_names(others)}); a pattern such as 'FOLDER/*.tif' reads all that it matches",
            stacklevel=2,
        )
    return [file for file in files if words[_kind(file)] <= fewest]


def notice_odd_names(path: Path, files: list[Path]) -> None:
    kinds = list({_kind(file): file for file in files}.values())
    if len(kinds) > 1:
        warnings.warn(
            f"{path} holds images with several kinds of name ({some_names(kinds)}), which are all "
            "read as one stack; a pattern such as 'FOLDER/proj*.tif' chooses among them",
            stacklevel=2,
        )
        return
    numbers = [int(n[-1]) for file in files if (n := re.findall(r"\d+", file.stem))]
    steps = [second - first for first, second in pairwise(numbers)]
    gaps = [file for file, step in zip(files, steps, strict=False) if step > 1]
    if 0 < len(gaps) < len(steps) / 2 and min(steps) == 1:
        warnings.warn(f"the numbers in {path} have gaps, after {some_names(gaps)}", stacklevel=2)
