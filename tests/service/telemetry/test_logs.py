"""The log's throttle, on simulated time."""

from types import SimpleNamespace

from spectrad.service.telemetry import logs


def test_an_event_is_logged_once_in_any_30_seconds(monkeypatch):
    second = 0
    monkeypatch.setattr(logs, "time", SimpleNamespace(monotonic=lambda: second))
    throttle, logged = logs.Throttle(), []
    for second in range(29, 100):
        logged += [second] * throttle.report("lost", "pump", "frames were lost")
    assert logged == [29, 59, 89]


def test_a_flood_of_one_event_is_cut_short_and_hides_no_other():
    throttle = logs.Throttle()
    assert sum(throttle.report("new", str(number), "new") for number in range(1000)) == 100
    assert all(throttle.report("lost", name, "frames were lost") for name in "ab")


def test_a_sender_cannot_forge_a_line(caplog):
    logs.Throttle().report("lost", "a\nERROR", "b\nERROR")
    assert [message.isprintable() for message in caplog.messages] == [True]
