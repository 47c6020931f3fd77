import os
import subprocess
import sys

import pytest

from koopmesh.launch.runners.supervisor import as_batch_job


@pytest.mark.skipif(
    sys.platform != "linux" or os.sched_getscheduler(0) != os.SCHED_OTHER, reason="needs the usual policy"
)
def test_only_children_started_within_a_batch_job_are_scheduled_as_one():
    def policy_of_a_child():
        return int(
            subprocess.check_output([sys.executable, "-c", "import os; print(os.sched_getscheduler(0))"])
        )

    with as_batch_job():
        assert policy_of_a_child() == os.SCHED_BATCH
    assert policy_of_a_child() == os.SCHED_OTHER
