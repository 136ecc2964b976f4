"""A Modbus TCP poller: first in turn, then with `policies.Scheduler`. It ends with an audit.

    pip install pymodbus
    python examples/modbus_poller.py [SECONDS] [FOLDER]

It starts ten simulated devices on loopback. Each run lasts SECONDS, by default 60, and halfway
through it the device `valve` stops answering.
"""

import csv
import itertools
import logging
import random
import socketserver
import subprocess
import sys
import sysconfig
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from pathlib import Path

from pymodbus.client import ModbusTcpClient
from pymodbus.exceptions import ModbusException

import policies

AOI = Path(sysconfig.get_path("scripts"), "aoi")
TIMEOUT = 0.3
NAMES = ["pressure", "flow", "level", "valve", "pump", "inlet", "outlet", "meter", "fan", "heater"]
WEIGHTS = dict(zip(NAMES, [8, 4, 2, 1, 1, 1, 1, 1, 1, 1], strict=True))
MEAN_REPLIES = dict(zip(NAMES, [6, 9, 12, 18, 25, 35, 55, 80, 30, 40], strict=True))  # in ms


def poll(client: ModbusTcpClient) -> bool:
    try:
        return not client.read_holding_registers(0).isError()
    except (ModbusException, OSError):
        client.close()  # so that a late reply is not taken for the next one
        return False


def poll_with_the_scheduler(clients: dict[str, ModbusTcpClient], end: float, log: Path) -> None:
    scheduler = policies.Scheduler(WEIGHTS, timeout=TIMEOUT, log=log)
    while time.monotonic() < end:
        if (name := scheduler.choose()) is None:
            time.sleep(scheduler.wait())
            continue
        scheduler.report(name, poll(clients[name]))


def poll_in_turn(clients: dict[str, ModbusTcpClient], end: float, log: Path) -> None:
    with log.open("w", newline="") as file:
        rows, turns = csv.writer(file), itertools.cycle(clients)
        rows.writerow(["timestamp", "device", "duration (s)", "status"])
        while time.monotonic() < end:
            name, started = next(turns), time.time()
            ok = poll(clients[name])
            rows.writerow([started, name, time.time() - started, "ok" if ok else "failed"])


class Device(socketserver.ThreadingTCPServer):
    """Answers each request with one register, after a lognormal delay."""

    daemon_threads = True

    def __init__(self, name: str) -> None:
        super().__init__(("127.0.0.1", 0), Replies)
        self.mean, self.random, self.dies_at = MEAN_REPLIES[name] / 1000, random.Random(name), 1e99
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()


class Replies(socketserver.BaseRequestHandler):
    server: Device

    def handle(self) -> None:
        device = self.server
        with suppress(OSError):  # the poller has hung up
            while request := self.request.recv(12):
                time.sleep(device.mean * device.random.lognormvariate(-0.18, 0.6))
                if time.monotonic() < device.dies_at:
                    self.request.sendall(request[:4] + b"\0\5" + request[6:8] + b"\2\0\x2a")


def run(poller: Callable[..., None], seconds: float, log: Path) -> None:
    with ExitStack() as running:
        devices, clients = {name: running.enter_context(Device(name)) for name in NAMES}, {}
        for name, device in devices.items():
            running.callback(device.shutdown)
            host, port = device.server_address
            client = ModbusTcpClient(host, port=port, timeout=TIMEOUT, retries=0)
            clients[name] = running.enter_context(closing(client))
        devices["valve"].dies_at = time.monotonic() + seconds / 2
        poller(clients, time.monotonic() + seconds, log)


def predicted_and_measured(log: Path, policy: str, seconds: float) -> tuple[float, float]:
    """The AoI in the first seconds of a log: by a model that is fitted to them, and as it was."""
    import pandas as pd

    import aoi_env
    import evaluation

    rows = pd.read_csv(log)
    rows = rows[rows.iloc[:, 0] < rows.iloc[0, 0] + seconds]
    system = aoi_env.fit_system(rows, weights=WEIGHTS).system
    return evaluation.evaluate(system, policy).refined.mean, evaluation.audit(
        rows, weights=WEIGHTS
    ).aoi


def main(seconds: float, folder: Path) -> None:
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
    before, after = folder / "in-turn.csv", folder / "scheduled.csv"
    if before.exists() or after.exists():
        sys.exit(f"{folder} has the logs of an earlier run; name another folder")
    for poller, log in ((poll_in_turn, before), (poll_with_the_scheduler, after)):
        print(f"Polling for {seconds:g} s into {log}", flush=True)
        run(poller, seconds, log)
    for log, policy in ((before, "round-robin"), (after, "adaptive-index")):
        ages = predicted_and_measured(log, policy, seconds / 2)
        print(f"{log.name}, while all lived: AoI {ages[0]:.4f} s predicted, {ages[1]:.4f} measured")
    print(flush=True)
    page = folder / "audit.html"
    subprocess.run([AOI, "audit", after, "--against", before, "--html", page], check=True)


if __name__ == "__main__":
    folder = Path(sys.argv[2] if len(sys.argv) > 2 else tempfile.mkdtemp(prefix="modbus-"))
    folder.mkdir(exist_ok=True)
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 60, folder)
