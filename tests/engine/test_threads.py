from threadpoolctl import threadpool_info, threadpool_limits

import mfoml_torch as mf
from mfoml_torch.engine.threads import one_blas_thread


def blas_threads():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


def test_a_solve_has_one_blas_thread_and_gives_the_others_back():
    game, seen = mf.games.left_right(), []
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        mf.solve(game, callback=lambda *_: seen.append(blas_threads()))
        assert (seen[0], blas_threads()) == ({1}, before)


def test_uses_that_overlap_keep_the_limit_until_the_last_one_ends():
    first, second = one_blas_thread(), one_blas_thread()
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == before
