import threading

import pytest

from randepi_lab.support import threads


@pytest.mark.parametrize(
    ("nanoseconds", "limit", "parts"), [(1, "", 1), (1e9, "", 4), (1e9, "2", 2)]
)
def test_work_is_shared_only_where_it_pays_and_is_allowed(nanoseconds, limit, parts, monkeypatch):
    monkeypatch.setattr(threads.os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", limit)
    spans, together = [], threading.Barrier(parts)

    def job(start, stop):
        together.wait(timeout=60)
        spans.append(range(start, stop))

    threads.share_out(job, 10, nanoseconds)
    assert len(spans) == parts and sorted(k for span in spans for k in span) == list(range(10))
