"""An asyncio poller of HTTP endpoints, with `policies.Scheduler.run` and its limits.

    python examples/http_poller.py [SECONDS]

It starts a server on loopback, and polls it for SECONDS, by default 10. The endpoint `weather`
answers 429 when it is asked twice within a second, and `valve` stops answering halfway through.
"""

import asyncio
import math
import sys
import time
from collections import Counter
from contextlib import closing, suppress
from http import HTTPStatus

import policies

HOST = "127.0.0.1"
SOURCES = {
    "pressure": {"weight": 8},
    "level": {},
    "flow": {},
    "meter": {"min_interval": 2},
    "weather": {},
    "valve": {},
}


class Plant:
    """The server. It counts its answers for each endpoint."""

    def __init__(self, valve_dies_in: float) -> None:
        self.valve_dies_at = time.monotonic() + valve_dies_in
        self.weather_served_at = -math.inf
        self.answers: dict[str, Counter[str]] = {name: Counter() for name in SOURCES}

    async def serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with closing(writer), suppress(asyncio.IncompleteReadError, ConnectionError):
            request = await reader.readuntil(b"\r\n\r\n")
            name = request.split()[1].decode().removeprefix("/")
            if name == "valve" and time.monotonic() > self.valve_dies_at:
                self.answers[name]["none"] += 1
                await reader.read()  # until the client hangs up
            else:
                await asyncio.sleep(0.02)
                writer.write(self.answer(name).encode())

    def answer(self, name: str) -> str:
        if name == "weather":
            if time.monotonic() - self.weather_served_at < 1:
                self.answers[name]["429"] += 1
                return "HTTP/1.0 429 Too Many Requests\r\nRetry-After: 1\r\n\r\n"
            self.weather_served_at = time.monotonic()
        self.answers[name]["200"] += 1
        return "HTTP/1.0 200 OK\r\n\r\n21.5"


async def get(port: int, path: str) -> tuple[int, dict[str, str], str]:
    """The status, headers and body. A real poller would use a client library here."""
    reader, writer = await asyncio.open_connection(HOST, port)
    with closing(writer):
        writer.write(f"GET {path} HTTP/1.0\r\n\r\n".encode())
        head, _, body = (await reader.read()).decode().partition("\r\n\r\n")
    status_line, *lines = head.split("\r\n")
    return int(status_line.split()[1]), dict(line.split(": ", 1) for line in lines), body


async def main(seconds: float) -> None:
    scheduler = policies.Scheduler(SOURCES, timeout=0.3, max_rate=40)
    readings: dict[str, float] = {}
    plant = Plant(valve_dies_in=seconds / 2)
    server = await asyncio.start_server(plant.serve, HOST, 0)
    port = server.sockets[0].getsockname()[1]

    async def poll(name: str) -> bool:
        status, headers, body = await get(port, f"/{name}")
        if status == HTTPStatus.OK:
            readings[name] = float(body)
        elif status == HTTPStatus.TOO_MANY_REQUESTS:
            scheduler.report(name, False, retry_after=float(headers["Retry-After"]))
        return status == HTTPStatus.OK

    async with server:
        with suppress(TimeoutError):
            await asyncio.wait_for(scheduler.run(poll, concurrency=3), seconds)
        # The server's handlers are the only other tasks, and each ends as its client has hung up.
        while handlers := asyncio.all_tasks() - {asyncio.current_task()}:
            await asyncio.wait(handlers)

    print(f"{'endpoint':10}{'reading':>8}{'age (s)':>9}{'silent':>8}  answers")
    for name, status in scheduler.status().items():
        age = math.nan if status["age"] is None else status["age"]
        silent = "yes" if status["silent"] else "no"
        answers = ", ".join(f"{count} × {kind}" for kind, count in plant.answers[name].items())
        print(f"{name:10}{readings.get(name, math.nan):8.1f}{age:9.2f}{silent:>8}  {answers}")


if __name__ == "__main__":
    asyncio.run(main(float(sys.argv[1]) if len(sys.argv) > 1 else 10))
