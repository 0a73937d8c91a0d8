"""The refusals that come before a volume's run: its geometry, its memory and its disk space."""

import math
from collections.abc import Sequence

from ...scans.scan import Scan
from ...solver.compact.teams import Team
from ..projectors.cone import ConeGeometry
from ..projectors.fan import least_distance
from ..reconstruction.settings import Settings
from ..reconstruction.volume.band import band_window, guide_rows
from ..reconstruction.volume.slab import Shares
from ..store.store import Store

#: A slab takes about this many bytes for each voxel and each binned reading that it holds.
VOXEL_BYTES, READING_BYTES = 38, 16
#: A job may take this fraction of the free memory.
MEMORY_FRACTION = 0.8
#: A checkpoint holds five float32 numbers for each voxel, and one for each reading.
STORED_VOXEL_BYTES, STORED_READING_BYTES = 20, 4


def check_geometry(scan: Scan, settings: Settings) -> None:
    """Refuse a scan that has no volume, or whose source would lie inside it."""
    _, rows, bins = scan.shape
    if rows < 2 * settings.binning:
        raise ValueError(
            f"a volume needs two rows after binning, and there are {rows} before it: use less "
            "binning, or reconstruct a single row"
        )
    least = settings.binning * least_distance(bins // settings.binning)
    if settings.geometry(bins).source_distance <= least:
        width, distance = bins * (scan.bin_width or 1), scan.source_detector
        raise ValueError(
            f"the source would lie inside the volume, since the detector is {width:g} wide and "
            f"only {distance:g} from it: check that source_detector and bin_width have one unit"
        )


def least_cone(scan: Scan, settings: Settings) -> ConeGeometry:
    """Return the job's smallest geometry: an upright axis, and an object within the detector."""
    cone = _whole_cone(scan, settings)
    return cone.window(*band_window(cone, settings.slices)) if settings.slices else cone


def least_rows(scan: Scan, settings: Settings) -> list[int]:
    """Return the detector rows that the job is sure to read. Their readings identify its scan."""
    cone, binning = _whole_cone(scan, settings), settings.binning
    rows = range(cone.rows) if not settings.slices else band_window(cone, settings.slices)[0]
    return [
        binning * row + k for row in sorted({*rows, *guide_rows(cone.rows)}) for k in range(binning)
    ]


def _whole_cone(scan: Scan, settings: Settings) -> ConeGeometry:
    (_, rows, bins), binning = scan.shape, settings.binning
    middle_row = (scan.central_row - (binning - 1) / 2) / binning
    plane = settings.geometry(bins).binned(binning)
    return ConeGeometry.over(plane, rows // binning, middle_row, 0.0, settings.aspect)


def check_room(settings: Settings, team: Team, store: Store | None, cone: ConeGeometry) -> None:
    """Refuse a grid if some slab of it would not fit its member's memory, or the whole the disk."""
    _check_memory(settings, team.rooms()[: cone.rows], team.is_local, cone)
    if store:  # A new checkpoint is written before the old one goes.
        voxels, readings = math.prod(cone.image_shape), math.prod(cone.view_shape)
        size = 2 * (
            STORED_VOXEL_BYTES * voxels + STORED_READING_BYTES * readings * len(settings.views)
        )
        size -= sum(file.stat().st_size for file in store.folder.glob("*.npz"))
        store.check_disk(size, "the volume, with its checkpoints,")


def slab_bytes(cone: ConeGeometry, views: int, members: int) -> list[tuple[int, int]]:
    """Return the memory that each member needs for its voxels, and that for its readings."""
    shares = Shares.of(cone, members)
    return [
        (VOXEL_BYTES * cone.size**2 * len(slices), READING_BYTES * views * cone.bins * len(rows))
        for slices, rows in zip(shares.held_slices, shares.held_rows, strict=True)
    ]


def _check_memory(
    settings: Settings, rooms: Sequence[float], is_local: bool, cone: ConeGeometry
) -> None:
    needs = slab_bytes(cone, len(settings.views), len(rooms))

    def shortages(binning: int) -> list[tuple[float, float]]:
        """Return the need and the room of each member that would be short at this binning."""
        scale = settings.binning / binning
        sizes = (voxels * scale**3 + readings * scale**2 for voxels, readings in needs)
        pairs = zip(sizes, rooms, strict=True)
        return [(size, room) for size, room in pairs if size > max(MEMORY_FRACTION * room, 1.0)]

    enough = settings.binning
    while shortages(enough):
        enough += 1
    if enough > settings.binning:
        size, room = max(shortages(settings.binning))
        what = "the band" if settings.slices else "the volume"
        where = "" if is_local else f" on one of its {len(rooms)} workers"
        raise ValueError(
            f"with binning={settings.binning}, {what} needs {size / 1e9:.3g} GB{where}, more than "
            f"{MEMORY_FRACTION:.0%} of the {room / 1e9:.3g} GB of memory that is free: "
            f"binning={enough} would fit. Or take fewer slices with slices=, or share the volume "
            "among more machines with executor="
        )
