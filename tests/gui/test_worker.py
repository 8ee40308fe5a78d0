import threading

import pytest
from qtpy.QtWidgets import QWidget

from napari_morphflow.core.monitor import check_cancelled
from napari_morphflow.gui.worker import Job


@pytest.fixture
def job(qtbot):
    dock = QWidget()
    qtbot.addWidget(dock)
    yield Job(dock)


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (ValueError("Bad scan."), "Bad scan."),
        (RuntimeError("odd"), "Unexpected error (RuntimeError): odd"),
        (MemoryError(), "The memory ran out"),
    ],
)
def test_any_error_ends_the_job_with_a_message(qtbot, job, error, message):
    def fail(_):
        raise error

    with qtbot.waitSignal(job.failed) as failure:
        job.start(fail)
    assert failure.args[0].startswith(message) and not job.running


def test_new_work_stops_and_silences_the_old(qtbot, job):
    stopped, heard = threading.Event(), []

    def endless(monitor):
        try:
            while not stopped.wait(0.01):
                check_cancelled()
        finally:
            monitor.on_result(0, "late")
            stopped.set()

    for signal in (job.field_ready, job.succeeded, job.cancelled):
        signal.connect(lambda *values: heard.append(values))
    job.start(endless)
    with qtbot.waitSignal(job.succeeded):
        job.start(lambda _: stopped.wait(60))
    assert heard == [(True,)]
