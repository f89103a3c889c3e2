"""Define the options and checks that several commands share."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Annotated, Any

from tqdm import tqdm
from typer import Option

from .._util.atomic import expect_new
from ..geometry.base import Geometry
from ..modules.checkpoint import load_checkpoint
from ..modules.linfbp import LInFBP
from ..modules.pretrained import load_pretrained

Overwrite = Annotated[bool, Option("--overwrite", help="Replace existing output files.")]
Device = Annotated[str, Option(help="cpu, cuda or cuda:N; auto takes a GPU if there is one.")]
GeometryFile = Annotated[Path | None, Option(help="A TOML geometry file.")]
Seed = Annotated[int, Option(min=0, help="Seeds every random choice.")]
KeepIds = Annotated[
    bool, Option("--keep-ids", help="Write the patients' identifiers, and not numbers for them.")
]
SHIPPED: dict[str, dict[str, Any]] = {
    "pretrained": {},
    "pretrained-low": {"dose": "low"},
    "pretrained-refined": {"refine": True},
    "pretrained-refined-low": {"refine": True, "dose": "low"},
}
MODEL_HELP = f"A checkpoint, or a shipped model: {', '.join(SHIPPED)} (low is for low dose)."


def is_among(path: Path, inputs: Iterable[Path | None]) -> bool:
    return path.exists() and any(own and own.exists() and path.samefile(own) for own in inputs)


def check_output(
    path: Path, overwrite: bool, suffixes: Sequence[str] = (), inputs: Iterable[Path | None] = ()
) -> None:
    """Refuse an output path that cannot or must not be written, before any work is done."""
    if suffixes and not path.name.lower().endswith(tuple(suffixes)):
        raise ValueError(f"the output must end in {' or '.join(suffixes)}, got {path}")
    if path.is_dir():
        raise IsADirectoryError(f"the output must be a file, got the folder {path}")
    if is_among(path, inputs):
        raise ValueError(f"the output must not be the input, got {path} for both")
    if not overwrite:
        if path.exists():
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
        expect_new(path)


def load_model(name: str, geom: Geometry) -> LInFBP:
    if name in SHIPPED:
        return load_pretrained(geom, **SHIPPED[name])
    return load_checkpoint(name, geom)


def progress_bar(items: Iterable[Any] | None = None, **options: Any) -> Any:
    return tqdm(items, **{"unit": "slice"} | options)
