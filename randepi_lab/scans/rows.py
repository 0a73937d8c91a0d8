"""Reading a scan's detector rows from its files, on demand and within a bounded memory.

Rows are read in *bands* of as many as may be held in memory. That suits a file from which any rows
can be read alone. But many files are compressed frame by frame, and every band would decode all of
such a file again. It is therefore decoded once, into a scratch file that is laid out by rows.
"""

import hashlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np

from ..support import archive, checks
from ..support.checks import Array
from ..support.memory import free_memory
from ..support.progress import Stages
from . import attenuation
from .frames import Tile, by_chunk
from .row_store import RowStore
from .sources import Source, StoredScan

#: A band of rows that are read together takes at most 1 GiB, however much memory is free.
BAND_BYTES = 1 << 30
#: A band also takes at most this fraction of the free memory, which leaves the rest to the solver.
BAND_FRACTION = 0.1
#: A band is read in about this many tiles, because a tile is copied a few times on its way.
TILES_PER_BAND = 4


@dataclass(frozen=True)
class Readings:
    """One detector row as it was recorded. The data, flats and darks are each frames x bins."""

    data: Array
    flats: Array | None
    darks: Array | None
    #: The number of projections that were taken before each flat, if that is known.
    places: Array | None
    kind: str
    #: True for each bin that is to be used, or None for all.
    mask: Array | None = None

    def sinogram(self) -> Array:
        """Return the row's line integrals as views x bins, with NaN for unusable readings."""
        data, flats, darks = map(self._usable, (self.data, self.flats, self.darks))
        assert data is not None
        if self.kind == "attenuation":
            return np.where(np.isfinite(data), data, np.nan)
        return attenuation.line_integrals(data, flats, darks, self.places)

    def margin_levels(self) -> Array | None:
        """Return what `sinogram` subtracts from each view of counts that have no flats, or None."""
        if self.kind == "attenuation" or self.flats is not None:
            return None
        return attenuation.margin_levels(
            np.asarray(self._usable(self.data)), self._usable(self.darks)
        )

    def saturated(self) -> int:
        """Return how many counts the detector has clipped."""
        if self.kind == "attenuation":
            return 0
        return attenuation.count_saturated(
            self.data if self.mask is None else self.data[:, self.mask]
        )

    def _usable(self, frames: Array | None) -> Array | None:
        """Return frames as floats, with NaN where the detector is masked."""
        if frames is None:
            return None
        values = checks.real_array("the scan", frames, finite=False)
        return values if self.mask is None else np.where(self.mask, values, np.nan)


@dataclass
class _Plan:
    """How the rows of the projections, the flats or the darks are read, and those now at hand."""

    source: Source
    #: The band that each row belongs to.
    bands: dict[int, list[int]]
    #: The size of the scratch file, or zero if none is needed. With one, all rows form one band.
    scratch_bytes: int = 0
    #: The size of a reading. If it has not been looked up, it is taken to be that of a float64.
    value_bytes: int = 8
    store: RowStore = field(default_factory=RowStore)


class RowReader:
    """Reads any set of rows in one pass over the scan, and keeps only those rows.

    A scratch file, if one is needed, is put in `folder`, or else among the system's temporary
    files. `stages` shows how far the reading has come.
    """

    def __init__(
        self,
        scan: StoredScan,
        rows: Sequence[int],
        folder: Path | None = None,
        stages: Stages | None = None,
    ) -> None:
        self.scan, self.rows = scan, sorted({int(row) for row in rows})
        self.folder, self.stages = folder, stages
        self.band_bytes = int(min(BAND_BYTES, BAND_FRACTION * free_memory()))

    @property
    def scratch_bytes(self) -> int:
        """The disk space that the reading will take."""
        return sum(plan.scratch_bytes for plan in self._plans if plan)

    def limit_memory(self, size: int) -> None:
        """Hold at most this many bytes of rows from now on. A plan that is in use is kept."""
        self.band_bytes = min(self.band_bytes, size)

    def select(self, rows: Iterable[int]) -> None:
        """Read these rows from now on, in place of the reader's own."""
        if (chosen := sorted(rows)) != self.rows:
            self.rows = chosen
            vars(self).pop("_plans", None)

    def read(self, row: int) -> Readings:
        """Return one row. If the rows are taken in ascending order, each band is read only once."""
        scan = self.scan
        for plan in self._plans:
            if plan and row not in plan.store:
                for _ in self._pass(plan, plan.bands[row], plan.bands[row]):
                    pass
        data, flats, darks = (plan.store.read(row) if plan else None for plan in self._plans)
        if data is None or data.shape != scan.shape[::2]:
            raise ValueError(f"{scan.path} has changed since it was opened")
        mask = None if scan.mask is None else scan.mask[row]
        return Readings(data, flats, darks, self._places, scan.kind, mask)

    def digests(self, rows: Sequence[int]) -> dict[int, str]:
        """Return a hash of each row that does not depend on its file or its number type.

        That takes one pass, which also keeps the first band of the reader's own rows. They must all
        be among `rows`. Stored stacks hold these hashes, so the bytes that go in must not change.
        """
        hashes = {row: hashlib.sha256() for row in sorted(rows)}

        def add_to_all(values: Array | None) -> None:
            values = checks.real_array("the scan", [] if values is None else values, finite=False)
            for digest in hashes.values():
                digest.update(repr(values.shape).encode() + values.astype("<f8").tobytes())

        for plan in self._plans:
            if plan is None:
                add_to_all(None)
                continue
            for tile in self._pass(plan, list(hashes), next(iter(plan.bands.values()), [])):
                shape = b"" if tile.start else repr((tile.total, tile.values.shape[2])).encode()
                for k, row in enumerate(tile.rows):
                    hashes[row].update(shape)
                    hashes[row].update(np.ascontiguousarray(tile.values[:, k], "<f8").data)
        add_to_all(self._places)
        return {row: digest.hexdigest()[:32] for row, digest in hashes.items()}

    def close(self) -> None:
        """Free the memory and the scratch file that hold rows."""
        for plan in filter(None, vars(self).get("_plans", ())):
            plan.store = RowStore()

    @property
    def _places(self) -> Array | None:
        return self.scan.flat_source.positions if self.scan.flat_source else None

    @cached_property
    def _plans(self) -> list[_Plan | None]:
        """Divide the rows into bands, for each of the scan's sources that it has."""
        scan, rows = self.scan, self.rows
        plans = [_Plan(s, dict.fromkeys(rows, rows)) if s else None for s in scan.sources]
        if len(rows) < 2:
            return plans
        scan.inputs.check_present()
        facts = []
        for plan in filter(None, plans):
            frames = plan.source.frames
            with plan.source.opened() as contents:
                count = len(frames.numbers(contents)) * frames.length(contents, "bins")
                # Looking up the size decodes a chunk, so it is done only where it may matter.
                if plan.value_bytes * count * len(rows) > self.band_bytes / len(plans):
                    plan.value_bytes = frames.value_bytes(contents)
                in_memory = isinstance(plan.source.origin, np.ndarray)
                chunk = 1 if in_memory else frames.chunk_length(contents, "rows")
            facts.append((plan, plan.value_bytes * count, by_chunk(rows, chunk)))
        height = max(1, self.band_bytes // sum(row_bytes for _, row_bytes, _ in facts))
        for plan, row_bytes, chunks in facts:
            if max(map(len, chunks)) > height:  # Several bands would have to decode one chunk.
                plan.scratch_bytes = row_bytes * len(rows)
                continue
            band: list[int] = []
            for members in chunks:
                band = band if len(band) + len(members) <= height else []
                band += members
                plan.bands |= dict.fromkeys(members, band)
        return plans

    def _pass(self, plan: _Plan, rows: list[int], kept: list[int]) -> Iterator[Tile]:
        """Yield the tiles of some rows, and keep those that are in `kept` in place of the last."""
        plan.store = RowStore()  # Free the old band before reading the new one.
        self.scan.inputs.check_present()
        store, wanted, done = self._new_store(plan), set(kept), 0.0
        tiles = plan.source.tiles(rows, self.band_bytes // TILES_PER_BAND, plan.value_bytes)
        self._show(plan, done)
        with closing(tiles):
            for tile in tiles:
                if places := [k for k, row in enumerate(tile.rows) if row in wanted]:
                    values = (
                        tile.values if len(places) == len(tile.rows) else tile.values[:, places]
                    )
                    store.add([tile.rows[k] for k in places], values)
                yield tile
                done += len(tile.values) / tile.total * len(tile.rows) / len(rows)
                self._show(plan, done)
        plan.store = store

    def _new_store(self, plan: _Plan) -> RowStore:
        if not plan.scratch_bytes:
            return RowStore()
        folder = self.folder or Path(tempfile.gettempdir())
        remedy = "free some space, or pass output= to put it beside the output"
        archive.check_disk(folder, plan.scratch_bytes, "a decoded copy of the scan", remedy)
        return RowStore(archive.nearest_existing(folder))

    def _show(self, plan: _Plan, done: float) -> None:
        """Show the fraction of the projections that has been read. The other frames are few."""
        if self.stages and plan.source is self.scan.data_source:
            self.stages.begin(f"reading ({done:.0%})")
