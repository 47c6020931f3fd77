import asyncio
import threading
from contextlib import suppress

from koopmesh.protocol.external.opcua import Background


def test_closing_ends_work_that_swallows_its_cancellation():
    begun, ended = threading.Event(), threading.Event()

    async def work():
        with suppress(asyncio.CancelledError):
            begun.set()
            await asyncio.sleep(60)
        try:
            await asyncio.sleep(60)
        finally:
            ended.set()

    background = Background(work())
    assert begun.wait(30)
    background.close()
    assert ended.wait(30)
