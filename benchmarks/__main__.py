"""`python -m benchmarks [section ...]` prints the tables of docs/performance.md."""

import argparse
import os
import platform
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

from . import (
    ablation,
    beyond_tv,
    calibration,
    cone_ablation,
    images,
    large_volumes,
    namespaces,
    reach,
    reading,
    scale,
    scanners,
    scans,
    speed,
    verdicts,
    volumes,
)

SECTIONS = {
    "compilation": speed.compilation,
    "paper": speed.paper,
    "projector": speed.projector,
    "dense": speed.dense,
    "sparse": speed.sparse_recovery,
    "counts": speed.counts,
    "photograph": images.races,
    "beyond-tv": beyond_tv.races,
    "endings": beyond_tv.endings,
    "low-noise": images.low_noise,
    "set-up": images.set_up,
    "ablation": ablation.ablation,
    "specialties": ablation.specialties,
    "collection": verdicts.collection,
    "settings": reach.settings,
    "random": reach.random_problems,
    "settled": reach.settled,
    "large": scale.large,
    "mapped": scale.mapped,
    "tooth": scans.tooth,
    "full-size": scans.full_size,
    "stack": scans.stack,
    "reading": reading.growth,
    "radius": scans.radius,
    "calibration": calibration.seeded,
    "measured": calibration.measured,
    "stated": scanners.stated_stands,
    "cone-projectors": volumes.projectors,
    "cone-ablation": cone_ablation.ablation,
    "cone-race": volumes.race,
    "cone-size": partial(large_volumes.whole, 256, 180),
    "cone-512": partial(large_volumes.whole, 512, 120),
    "bands": large_volumes.bands,
    "large-band": large_volumes.large_band,
    "workers": large_volumes.workers,
    "estimate": large_volumes.estimate,
    "namespaces": namespaces.apart,
    "cone-scans": volumes.measured,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; default all")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(names) - SECTIONS.keys():
        parser.error(f"no such section: {', '.join(sorted(unknown))}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory() as cache:
        if "compilation" in names:
            os.environ["NUMBA_CACHE_DIR"] = cache
        for name in names:  # A process for each, so that its peak memory is its own.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                print(f"\n## {name}\n\n{pool.submit(SECTIONS[name]).result()}", flush=True)


if __name__ == "__main__":
    main()
