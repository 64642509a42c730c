import pytest

from tests.service.runtime.support import rigged


@pytest.fixture(autouse=True)
def no_token_from_outside(monkeypatch):
    monkeypatch.delenv("SOFTGAUGE_TOKEN", raising=False)


@pytest.fixture
async def rig(tmp_path):
    """One reactor, warmed up."""
    async with rigged(tmp_path) as rig:
        await rig.step(100)
        yield rig
