"""All that the library knows of a scan. `describe(geom)` hands it out."""

from dataclasses import dataclass

from linfbp_kernels.scan import Scan
from linfbp_kernels.views import Floats

from .coverage import Coverage
from .frames import Frames


@dataclass(frozen=True, eq=False)
class Description:
    kind: int  # PARALLEL, FLAT or ARC; a cone beam is FLAT
    n_views: int
    rows: tuple[int, ...]  # a cone beam's number of them, or nothing
    # Where the source and the detector are in each view. In a cone, `frames` is the level fan.
    frames: Frames
    vectors: Floats
    coverage: Coverage  # the directions that the views cover
    scan: Scan  # the kernels' form, and the store of what is worked out once
    spec: str  # the whole geometry as text, which ops and files take
