import pytest

pytest.register_assert_rewrite("tests.live.peers", "tests.live.rig")


@pytest.fixture
def anyio_backend():
    return "asyncio"


@pytest.fixture
async def rig(tmp_path):
    from tests.live.rig import Rig

    rig = Rig(tmp_path)
    rig.port = await rig.world.modbus.start()
    yield rig
    await rig.stop()
    await rig.world.modbus.close()
