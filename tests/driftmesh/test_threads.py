import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_info, threadpool_limits

import driftmesh
from cluster.runtimes.local import LocalRuntime
from driftmesh.threads import one_blas_thread


def threads():
    """Of NumPy's and SciPy's libraries. OpenCV has one too, which no job calls."""
    return {pool["num_threads"] for pool in threadpool_info() if "scipy_openblas" in pool["prefix"]}


def test_a_run_uses_one_thread_and_leaves_the_callers_setting(monkeypatch):
    seen, collect = set(), LocalRuntime.collect
    monkeypatch.setattr(LocalRuntime, "collect", lambda self: seen.update(threads()) or collect(self))
    with threadpool_limits(2, "blas"):
        before = threads()
        driftmesh.run("rain", runtime="local", settings={"steps": 2})
        assert (seen <= {1}, threads()) == (True, before)


def test_jobs_that_overlap_leave_the_setting_too():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before
