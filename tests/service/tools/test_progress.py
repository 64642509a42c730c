from softgauge.tools import progress


def test_a_log_gets_nothing_of_short_work_and_a_few_lines_of_long_work(capsys):
    now = 0
    log = progress.ProgressLog(lambda: now)
    for now in range(300):
        log("fitting", now / 1000)
    lines = capsys.readouterr().err.splitlines()
    assert lines[:2] == ["fitting: 0% after 5 s", "fitting: 1% after 10 s"]
    assert [int(line.split()[-2]) for line in lines] == [5, 10, 20, 40, 80, 140, 200, 260]


def test_a_command_writes_its_progress_to_a_log_and_not_into_its_json(softgauge, monkeypatch):
    monkeypatch.setattr(progress, "_FIRST_LINE_SECONDS", 0)
    outcome = softgauge("analyze", "cstr", "--json")
    assert outcome.err.startswith("analysing: 0% after") and outcome.out.startswith("{")
