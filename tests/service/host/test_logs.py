import json
import logging
import threading

from softgauge.host.logs import LineFormatter, LogSettings, logging_to

HOSTILE = "x\n2030-01-01 error forged \x1b[2J\u2028 é"
log = logging.getLogger("softgauge.test")


def test_text_cannot_start_a_line_and_libraries_are_quiet():
    lines = []
    with logging_to(LogSettings(), lines.append):
        log.info("note %s", HOSTILE)
        log.debug("unwanted")
        logging.getLogger("uvicorn.error").warning("Invalid HTTP request received.")
    (line,) = lines
    assert line.isprintable() and line.endswith(r"info    note x\n2030-01-01 error forged \x1b[2J\u2028 é")


def test_json_lines_name_the_sensor():
    lines = []
    with logging_to(LogSettings(format="json"), lines.append):
        log.warning("%s", HOSTILE, extra={"sensor": "r1"})
    record = json.loads(lines[0])
    assert (record["level"], record["sensor"], record["message"]) == ("warning", "r1", HOSTILE)


def test_the_journal_gets_a_priority_and_no_time():
    record = logging.makeLogRecord({"msg": "down", "levelno": logging.WARNING})
    assert LineFormatter(as_json=False, for_journal=True).format(record) == "<4>down"


def test_a_reader_that_has_stopped_blocks_nobody(monkeypatch):
    monkeypatch.setattr("softgauge.host.logs._MOST_WAITING_LINES", 10)
    release, lines = threading.Event(), []
    with logging_to(LogSettings(), lambda line: release.wait() and lines.append(line)):
        for _ in range(100):
            log.info("more")
        release.set()
    assert 10 <= len(lines) <= 11
