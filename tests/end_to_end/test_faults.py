from benchmarks.faults import TARGETS, fault_run


def test_no_job_and_no_webhook_is_lost_when_every_role_is_killed(tmp_path):
    report = fault_run(tmp_path, jobs=20, kills=len(TARGETS))
    assert (report.stored, report.succeeded, report.identical, report.announced) == (20,) * 4
