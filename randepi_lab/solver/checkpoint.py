"""The whole state of a `solve`, stored so that the run can continue exactly.

That state is the iteration's arrays, the history, and the dataclasses that the driver and its
method list in `state`. Every field of those is stored, so adding, removing or renaming one changes
the file's format. Format 3 has only some of today's fields, and the others keep their defaults.
From an older file, a run continues as from a warm start, with its history and its count of epochs.
"""

import json
import math
import time
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..problem.result import DualPoint
from ..problem.standard_form import StandardForm
from ..support import archive
from ..support.checks import Array
from ..support.vectors import dot, norm
from .driver import Driver
from .parameters import Parameters
from .setup import choose_blocks

#: The place in the signature of the number of blocks. Format 1 chose it by another rule, and
#: formats 2 and 3 did not split composite operators.
_BLOCK_COUNT = 3


class Checkpoint:
    def __init__(self, path: archive.PathLike, seconds: float, driver: Driver) -> None:
        self.path, self.driver = archive.check_writable("checkpoint", path), driver
        self.seconds, self.saved_at = seconds, time.monotonic()
        self.signature = self._signature()

    def _signature(self) -> Array:
        """Return numbers that tell this problem from another, up to rounding."""
        problem, rng = self.driver.given, np.random.default_rng(0)
        u, y = rng.standard_normal(problem.shape[1]), rng.standard_normal(problem.shape[0])
        bounds = [dot(u, np.arctan(side + 0 * u)) for side in problem.bounds]
        sizes = [*problem.shape, len(problem.terms), len(self.driver.setup.partition)]
        data = [dot(y, problem.operator.forward(u)), dot(y, problem.target), problem.epsilon]
        kind, counts = float(problem.fidelity.power), problem.fidelity.counts
        kind += 0.0 if counts is None else 1 + dot(np.abs(y), counts)
        return np.array([*sizes, *data, *bounds, kind, problem.objective(u)])

    def save(self, force: bool = False) -> None:
        if not force and time.monotonic() - self.saved_at < self.seconds:
            return
        driver, arrays = self.driver, {"signature": self.signature}
        records = driver.state() | driver.method.state()
        outline = {name: _outline(vars(record), name, arrays) for name, record in records.items()}
        arrays |= archive.prefixed("state", driver.method.iteration.variables())
        arrays |= archive.prefixed("history", driver.monitor.history)
        archive.save(self.path, "checkpoint", arrays | {"outline": json.dumps(outline)})
        self.saved_at = time.monotonic()

    def restore(self) -> None:
        """Continue from the file, if there is one."""
        if not self.path.exists():
            return
        arrays = archive.load(self.path, "checkpoint", "delete it to start afresh")
        try:
            version = arrays["format_version"]
            same = np.isclose(arrays["signature"], self.signature, 1e-9, 0, equal_nan=True)
            same_blocks = same[_BLOCK_COUNT]
            same[_BLOCK_COUNT] |= version < archive.FORMAT_VERSIONS["checkpoint"]
            if same.all() and version >= 3 and same_blocks:
                self._restore(arrays)
            elif same.all():
                self.driver.warm_start(*_POINT_IN_FORMAT[int(version)](self.driver, arrays))
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"checkpoint {self.path} is damaged: {error!r}") from error
        if not same.all():
            raise ValueError(
                f"checkpoint {self.path} belongs to another problem: delete it or name another"
            )
        history = archive.section("history", arrays)
        if version < 4 and "gap" in history:  # It held the estimates, and nothing proved.
            history |= {"gap": np.ones_like(history["gap"]), "estimated_gap": history["gap"]}
        self.driver.monitor.history = {name: values.tolist() for name, values in history.items()}

    def _restore(self, arrays: Mapping[str, Array]) -> None:
        driver, outline = self.driver, json.loads(str(arrays["outline"]))

        is_old = arrays["format_version"] == 3
        if is_old:  # Its runs never projected, and their deterministic steps were all Halpern's.
            outline["plan"]["projected"] = False
            outline.setdefault("restarts", {})["anchored"] = True

        def fill(records: Mapping[str, Any]) -> None:
            for name, record in records.items():
                for key in vars(record):
                    if not is_old or key in outline.get(name, ()):
                        setattr(record, key, _filled(outline[name][key], arrays))

        fill(driver.state())
        driver.method = driver.build()
        fill(driver.method.state())
        driver.method.iteration.assign(archive.section("state", arrays))
        driver.termination.recheck(driver.method.iteration.image())


def _format_1(driver: Driver, arrays: Mapping[str, Array]) -> tuple[Array, DualPoint]:
    """Return the stored point. The rest of the file is for rules that no longer exist."""
    problem, state = driver.given, archive.section("state", arrays)
    return state["u"].astype(np.float64), _by_blocks(problem, arrays)


def _by_blocks(problem: StandardForm, arrays: Mapping[str, Array]) -> DualPoint:
    """Return the randomized iteration's dual point, whose w is stored block by block."""
    state, count = archive.section("state", arrays), int(arrays["signature"][_BLOCK_COUNT])
    blocks = choose_blocks(problem, Parameters(n_blocks=count))
    z = [state[f"z{j}"].astype(np.float64) for j in range(len(problem.terms))]
    return DualPoint(z, state["w"][np.argsort(np.concatenate(blocks))], {})


def _format_2(driver: Driver, arrays: Mapping[str, Array]) -> tuple[Array, DualPoint]:
    """Return the stored point, and how the steps had been tuned."""
    problem, state = driver.problem, archive.section("state", arrays)
    outline = _filled(json.loads(str(arrays["outline"])), arrays)
    if outline["plan"]["randomized"]:
        u = state["u"].astype(np.float64) + outline["guess"]["level"]
        z, w, _ = _by_blocks(problem, arrays)
    else:  # One array holds u's change, z and w, their images, and t.
        n, packed = problem.shape[1], state["stepped"]
        u, t = state["origin"] + packed[:n], packed[-n:]
        *z, w = np.split(packed[n : packed.size // 2], np.cumsum(problem.heights, dtype=int))
        if outline["plan"]["rotated"]:
            w = _unrotated(problem, u, t - problem.psi_adjoint(z), norm(w))
    rule, length = outline["rule"], problem.fidelity.w_length(w, problem.epsilon)
    boost = rule["tau"] / rule["first_tau"] * driver.prediction.relative(length, driver.p)
    return u, DualPoint(z, w, {"boost": boost, "shares": rule["shares"].tolist()})


def _format_3(driver: Driver, arrays: Mapping[str, Array]) -> tuple[Array, DualPoint]:
    """Return the stored point of a run whose operator now has other blocks."""
    problem, state = driver.problem, archive.section("state", arrays)
    outline = _filled(json.loads(str(arrays["outline"])), arrays)
    if outline["plan"]["randomized"]:
        return state["u"] + outline["prediction"]["offset"], _by_blocks(problem, arrays)
    # The arrays are numbered: the origin, then three for u and for each dual variable, of which the
    # second is the stepped one. All the dual variables but TV's are followed by three for K u.
    sizes = [3 if term.image_gradient() else 6 for term in problem.terms]
    *z, w = (state[str(k + 1)].astype(np.float64) for k in np.cumsum([4, *sizes]))
    return state["0"] + state["2"], DualPoint(z, w, {})


_POINT_IN_FORMAT = {1: _format_1, 2: _format_2, 3: _format_3}


def _unrotated(problem: StandardForm, u: Array, back_projection: Array, length: float) -> Array:
    """Recover a w that was stored in another basis, from Phi^T w and its length.

    The part of w that Phi^T does not see lies along the same part of the residual.
    """
    matrix, residual = problem.operator.toarray(), problem.residual(u)
    units = np.linalg.norm(matrix, axis=0).clip(np.finfo(float).tiny)
    targets = np.column_stack([back_projection, residual @ matrix]) / units[:, None]
    w, seen = np.linalg.lstsq((matrix / units).T, targets)[0].T
    unseen = residual - seen
    return np.asarray(
        w + unseen * (math.sqrt(max(length**2 - dot(w, w), 0.0)) / (norm(unseen) or 1.0))
    )


def _outline(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """Return a value as JSON. Each array in it is moved to `arrays`, and leaves its name behind."""
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return {"array": name}
    if isinstance(value, dict):
        return {key: _outline(item, f"{name}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list):
        return [_outline(item, f"{name}.{k}", arrays) for k, item in enumerate(value)]
    return value.item() if isinstance(value, np.generic) else value


def _filled(value: Any, arrays: Mapping[str, Array]) -> Any:
    """Undo `_outline`."""
    if isinstance(value, dict):
        if "array" in value:
            return arrays[value["array"]]
        return {key: _filled(item, arrays) for key, item in value.items()}
    return [_filled(item, arrays) for item in value] if isinstance(value, list) else value
