"""Random cone-beam scans of ellipsoids, on which the calibration must leave correct input alone."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import randepi_lab as rl
from randepi_lab.ct.calibration.findings import Calibration
from randepi_lab.ct.calibration.sinograms import rms
from randepi_lab.ct.jobs.options import checked_settings
from randepi_lab.ct.reconstruction.survey import Survey
from randepi_lab.scans.scan import Scan
from randepi_lab.study.plots import Table
from randepi_lab.support.progress import Stages

#: Each ellipsoid's centre (x, y, z), its three half axes and its attenuation, in voxel widths.
Ellipsoids = list[tuple[Any, Any, float]]


@dataclass(frozen=True)
class Cone:
    """A scanner whose views are exact line integrals. It shares no code with the projector."""

    rows: int
    bins: int
    angles: Any
    source: float
    #: How far the axis lies from the middle bin, and the central ray from the middle row.
    shift: float = 0.0
    rise: float = 0.0
    aspect: float = 1.0
    #: The degrees by which the detector is turned about the central ray.
    roll: float = 0.0

    @property
    def center(self) -> float:
        return (self.bins - 1) / 2 + self.shift

    @property
    def central_row(self) -> float:
        return (self.rows - 1) / 2 + self.rise

    def views(self, parts: Ellipsoids, drift: Any = 0.0) -> Any:
        """Return views x rows x bins, each reading the mean of four rays."""
        views, heights = [], 1j * self.aspect * _quarters(self.rows, self.central_row)[:, None]
        for angle, moved in np.broadcast(np.radians(self.angles), drift):
            place = _quarters(self.bins, self.center + moved) + heights
            place = place * np.exp(1j * np.radians(self.roll))
            turn = np.exp(1j * angle)
            flat, start = (place.real + 1j * self.source) * turn, -1j * self.source * turn
            rays = np.stack([flat.real, flat.imag, place.imag], axis=-1)
            total = np.zeros(place.shape)
            for centre, axes, value in parts:
                p, d = np.subtract([start.real, start.imag, 0], centre) / axes, rays / axes
                squares = np.einsum("ijk,ijk->ij", d, d)
                total += (
                    2 * value * np.sqrt(((d @ p) ** 2 - squares * (p @ p - 1)).clip(0)) / squares
                )
            total *= np.linalg.norm(rays, axis=-1)
            views.append(total.reshape(self.rows, 2, self.bins, 2).mean(axis=(1, 3)))
        return np.array(views)

    def volume(self, parts: Ellipsoids, side: int | None = None) -> Any:
        """Return the true slices, each voxel the mean of eight points."""
        side = side or self.bins
        x, z = (
            _quarters(side, (side - 1) // 2),
            self.aspect * _quarters(self.rows, self.central_row),
        )
        points = np.stack(np.broadcast_arrays(x, -x[:, None], z[:, None, None]), axis=-1)
        fine = sum(v * (np.linalg.norm((points - c) / axes, axis=-1) < 1) for c, axes, v in parts)
        return np.reshape(fine, (self.rows, 2, side, 2, side, 2)).mean(axis=(1, 3, 5))

    def read(self, data: Any, **keywords: Any) -> Scan:
        stated = {"angles": self.angles, "axes": "views,rows,bins", "kind": "attenuation"}
        stated |= {"source_origin": self.source, "source_detector": self.source, "bin_width": 1}
        stated |= {"bin_height": self.aspect} if self.aspect != 1 else {}
        stated |= {"central_row": self.central_row} if self.rise else {}
        return rl.read_scan(data, **stated | keywords)


def _quarters(count: int, origin: float) -> Any:
    return (np.arange(2 * count) - 0.5) / 2 - origin


def clean_cone(seed: int) -> tuple[Cone, Any]:
    """Draw a faultless scan. Many have a far source, few views, a round object or much noise."""
    rng = np.random.default_rng([3, seed])
    bins, rows = int(rng.integers(32, 72)), int(rng.integers(16, 36))
    arc, count = rng.choice([360, 360, 360, 220, 150, 100]), rng.choice([16, 24, 48, 90])
    source = bins * rng.choice([1.8, 2.5, 4, 8, 30])
    shift = rng.uniform(-2, 2) if arc > 180 else 0.0
    cone = Cone(rows, bins, np.arange(count) * arc / count, source, shift)
    radius, is_round = bins * rng.uniform(0.25, 0.4), rng.random() < 0.5
    axes = radius, radius * (1 if is_round else 0.75), rng.choice([0.4 * rows, 1e3])
    parts: Ellipsoids = [((0, 0, 0), axes, 0.6 / radius)]
    for _ in range(rng.choice([0, 1, 1, 3, 8])):
        place = rng.uniform(-1, 1, 3) * (0.35 * radius, 0.35 * radius, 0.15 * rows)
        sizes = rng.uniform(0.08, 0.25, 3) * min(radius, rows / 2) + 0.5
        is_void = len(parts) == 1 and rng.random() < 0.6
        parts.append((place, sizes, (-0.6 if is_void else 0.6) / radius))
    views = cone.views(parts)
    return cone, views + rng.choice([0.002, 0.01, 0.03, 0.1]) * rng.standard_normal(views.shape)


def calibration_of(scan: Scan, **options: Any) -> Calibration:
    """Calibrate a scan as `reconstruct_volume` does, without solving it."""
    rows, defaults = range(scan.shape[1]), rl.reconstruct_volume.__kwdefaults__
    settings = checked_settings(scan, rows, defaults | options)
    return Survey(scan, rows, settings, is_volume=True).checked_calibration(Stages())


def changes(cone: Cone, found: Calibration, views: Any) -> list[str]:
    """Return what a calibration has changed of a scan that was stated correctly."""
    blank, noise = np.zeros((cone.angles.size, cone.bins)), views[:, :, 0].std()
    air = rms(found.beam.in_row(cone.rows // 2, blank, None)) if found.beam else 0.0
    is_changed = {
        "sense": found.sense != 1,
        "angles": not np.array_equal(found.angles, cone.angles),
        "axes": found.bins != cone.bins,
        "views masked": found.bad_views.any(),
        "air subtracted": air > noise,
        "centre": abs(found.centers.mean() - cone.center) > 0.5,
        "lean": np.ptp(found.centers) > 0.5,
    }
    return [name for name, is_so in is_changed.items() if is_so]


def plainly_reversed(seed: int) -> tuple[Cone, Any]:
    """Draw a scan with a near source and a lopsided object, whose stated angles run backwards."""
    rng = np.random.default_rng([4, seed])
    bins, arc = int(rng.integers(40, 72)), rng.choice([360, 360, 220, 150])
    cone = Cone(20, bins, np.arange(60) * arc / 60, bins * rng.uniform(1.6, 3))
    parts: Ellipsoids = [((0, 0, 0), (0.38 * bins, 0.28 * bins, 1e3), 1.5 / bins)]
    for turn in rng.uniform(0, 2 * np.pi) + np.array([0, 1.5, 3.6]):
        place = 0.2 * bins * np.cos(turn), 0.16 * bins * np.sin(turn), 0
        parts.append((place, (0.06 * bins, 0.06 * bins, 8), 3 / bins))
    views = cone.views(parts)
    return replace(cone, angles=-cone.angles), views + 0.01 * rng.standard_normal(views.shape)


def reconstructed(scan: Scan, **options: Any) -> tuple[Any, list[str]]:
    """Return a volume, and the codes of its warnings."""
    with warnings.catch_warnings(action="ignore"):
        volume = rl.reconstruct_volume(scan, progress=False, **options)
    return volume, [note.code for note in volume.warnings]


def stated_stands(count: int = 200, reversed_count: int = 40) -> Table:
    tally = Counter[str]()
    for cone, views in map(clean_cone, range(count)):
        # The order of the axes is left to be guessed, wherever the number of angles can show it.
        axes = "views,rows,bins" if cone.angles.size in views.shape[1:] else None
        volume, codes = reconstructed(cone.read(views, axes=axes))
        found = volume.whole.posed.calibration
        tally["changed"] += bool(changes(cone, found, views))
        tally["warned"] += bool(codes)
        tally["tied"] += any(note.code == "sense_tied" for note in found.notes)
    for cone, views in map(plainly_reversed, range(reversed_count)):
        tally["found"] += calibration_of(cone.read(views)).sense == -1
    rows = [
        ("Clean, with some input changed", count, tally["changed"]),
        ("Clean, with a warning", count, tally["warned"]),
        ("Clean, with a note that the data cannot tell the sense", count, tally["tied"]),
        ("Reversed, and found to be so", reversed_count, tally["found"]),
    ]
    return Table(("Scans", "Drawn", "Count"), rows)
