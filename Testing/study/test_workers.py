import os

import pytest

from longitract.study.workers import Lost, default_jobs, start_workers


@pytest.mark.slow
def test_a_task_that_kills_its_process_fails_alone():
    def task(item):
        if item == 1:
            os._exit(1)
        return item * 10

    with start_workers(2, None) as workers:
        results = dict(workers.run(task, range(6)))
    assert results == {0: 0, 1: Lost(), 2: 20, 3: 30, 4: 40, 5: 50}


def test_scans_too_large_to_share_memory_get_one_job():
    assert default_jobs(1e13) == 1
