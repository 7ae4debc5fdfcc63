"""A TCP proxy on loopback that is as slow as a radio modem."""

import asyncio
import threading
from contextlib import contextmanager, suppress


async def _carry(reader, writer, bits_per_second, delay):
    loop = asyncio.get_running_loop()
    with suppress(OSError):
        while data := await reader.read(256):
            await asyncio.sleep(8 * len(data) / bits_per_second)
            loop.call_later(delay, lambda data=data: writer.is_closing() or writer.write(data))
    loop.call_later(delay, writer.close)


@contextmanager
def slow_link(port, bits_per_second, delay):
    """Gives the port that leads to `port`, with that rate and delay each way."""
    loop, writers = asyncio.new_event_loop(), []

    async def connect(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        writers.extend((writer, far_writer))
        ways = ((reader, far_writer), (far_reader, writer))
        await asyncio.gather(*(_carry(*way, bits_per_second, delay) for way in ways))

    async def finish():
        server.close()
        for writer in writers:
            writer.transport.abort()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    server = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0))
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield server.sockets[0].getsockname()[1]
    finally:
        asyncio.run_coroutine_threadsafe(finish(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
