"""A long-lived task that ends unasked is started again, and that shows."""

import asyncio
import gc
import socket
import sys

import httpx
import pytest
import uvicorn
from pydantic import SecretStr

from softgauge.host.supervisor import Supervisor
from softgauge.host.worker import Worker
from softgauge.servers.http.app import build_app
from softgauge.servers.http.server import serving
from tests.service.runtime.support import TOKEN, config, rigged
from tests.support import HTTP_CLIENT, until

WRITE = '[sensors.r1.write.quality]\nsource = "plc"\nsignal = "c_a"\nfield = "quality"\n'


def task_named(name):
    return next((task for task in asyncio.all_tasks() if task.get_name() == name), None)


@pytest.mark.parametrize(
    "name", ["source plc", "sensor r1", "write-back r1", "checkpoints r1", "watchdog", "retention"]
)
async def test_failure_17_a_task_that_ends_unasked_is_restarted_logged_and_counted(tmp_path, caplog, name):
    async with rigged(tmp_path, config(tables=WRITE)) as rig:
        rig.clock.sleep_until = lambda stamp: asyncio.Event().wait()
        async with rig.service.running():
            await asyncio.sleep(0)
            assert (await rig.http.get("/healthz")).json() == {"status": "ok"}
            first = task_named(name)
            first.cancel()
            await until(lambda: task_named(name) not in (None, first))
            health = await rig.http.get("/healthz")
            assert (health.status_code, health.json()) == (200, {"status": "degraded", "restarts": {name: 1}})
            metrics = (await rig.http.get("/metrics")).text
            assert f'softgauge_task_restarts_total{{task="{name}"}} 1.0' in metrics
            assert "softgauge_tasks_unhealthy 1.0" in metrics
        assert task_named(name) is None
    assert caplog.text.count("starts again") == caplog.text.count(f"'{name}' was cancelled") == 1


async def test_a_task_that_keeps_failing_fails_the_health_check(tmp_path, caplog):
    async with rigged(tmp_path) as rig:
        rig.runner.listeners.append(lambda step: 1 / 0)
        async with rig.service.running():
            await until(lambda: rig.service.supervisor.health == "failing")
            assert (await rig.http.get("/healthz")).status_code == 503
            assert (await rig.get())["quality"] == "bad"
    assert "ZeroDivisionError" in caplog.text


async def test_health_returns_once_a_task_has_run_for_a_minute():
    now, starts = 0.0, []
    supervisor = Supervisor(lambda: now)

    async def returns_three_times():
        starts.append(now)
        if len(starts) > 3:
            await asyncio.Event().wait()

    async with supervisor.running({"job": returns_three_times}):
        await until(lambda: len(starts) == 4)
        assert supervisor.health == "failing"
        now = 61.0
        assert (supervisor.health, supervisor.restarted[0].restarts) == ("ok", 3)


async def test_the_http_server_comes_back_after_its_thread_has_ended(rig):
    supervisor = rig.service.supervisor
    with socket.create_server(("127.0.0.1", 0)) as listener:
        async with serving(build_app(rig.service, SecretStr(TOKEN)), listener, None, supervisor):
            for each in gc.get_objects():
                if type(each) is uvicorn.Server:
                    each.should_exit = True
            await until(lambda: supervisor.restarted)
            async with httpx.AsyncClient(**HTTP_CLIENT) as http:
                health = await http.get(f"http://127.0.0.1:{listener.getsockname()[1]}/healthz")
    assert health.json() == {"status": "degraded", "restarts": {"http server": 1}}


async def test_a_worker_outlives_a_job_that_exits():
    worker = Worker("test")
    with pytest.raises(RuntimeError, match="SystemExit"):
        await worker.do(sys.exit)
    assert await worker.do(lambda: 7) == 7
    worker.close()
