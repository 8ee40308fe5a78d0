import threading

from qtpy.QtWidgets import QPushButton

from napari_morphflow.core.monitor import check_cancelled


def test_closing_during_a_job_asks_first(user, answers, qtbot):
    dock, window, stopped = user.dock, user.dock.window(), threading.Event()
    qtbot.wait_exposed(dock)

    def work(_):
        try:
            while not stopped.wait(0.01):
                check_cancelled()
        finally:
            stopped.set()

    def click_the_cross():
        title_bar = dock.parentWidget().titleBarWidget()
        title_bar.findChild(QPushButton, "QTitleBarCloseButton").click()

    dock.controller.job.start(work)
    try:
        answers.careful = True
        click_the_cross()
        assert answers.asked.pop().endswith("close the dock?") and dock.isVisible()
        assert not window.close() and answers.asked.pop().endswith("close napari?")
        assert not stopped.wait(0.1)

        answers.yes = True
        click_the_cross()
        assert stopped.wait(60) and dock.parentWidget() is None and len(answers.asked) == 1
        user.viewer.close()
        assert len(answers.asked) == 1
    finally:
        stopped.set()


def test_a_closed_dock_asks_nothing_and_draws_no_more(user, viewer, answers, qtbot):
    answers.careful, maps, drawn = True, user.dock.controller.maps, []
    qtbot.wait_exposed(user.dock)
    maps.drawn.connect(lambda: drawn.append(True))

    def refresh():
        maps.refresh()
        qtbot.wait_until(lambda: not maps.job.running)

    refresh()
    user.dock.parentWidget().destroyOnClose()
    refresh()
    assert drawn == [True] and not answers.asked
