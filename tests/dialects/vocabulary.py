"""Headings and words that logs use. They were listed without sight of the reader's own lists.

In each table of headings, the numbers are relative frequencies.
"""

UNUSUAL_SHARE = 0.05  # of the headings of each role

USUAL = {
    "clock": {
        "timestamp": 40,
        "time": 25,
        "datetime": 8,
        "ts": 7,
        "date": 4,
        "date time": 3,
        "time stamp": 2,
        "created at": 3,
        "_time": 2,
        "@timestamp": 2,
    },
    "source": {
        "device": 20,
        "device id": 14,
        "sensor": 10,
        "sensor id": 8,
        "host": 10,
        "source": 8,
        "node": 7,
        "node id": 4,
        "name": 4,
        "target": 4,
        "topic": 4,
        "hostname": 2,
        "device name": 3,
        "station": 2,
        "endpoint": 2,
    },
    "duration": {
        "duration": 25,
        "latency": 25,
        "rtt": 15,
        "response time": 15,
        "elapsed": 8,
        "delay": 6,
        "round trip time": 2,
        "service time": 2,
    },
    "outcome": {"status": 45, "success": 20, "result": 15, "ok": 12, "outcome": 6},
    "error": {"error": 6, "err": 1, "error message": 1},
    "failed": {"lost": 2, "failed": 2, "timed out": 1},
    "code": {"status": 3, "status code": 3, "response code": 1, "http status": 1},
    "counter": {"seq": 8, "fcnt": 5, "sequence": 3, "counter": 2, "seq no": 1, "frame counter": 1},
    "start": {"start": 3, "start time": 3, "sent": 2, "sent at": 2, "tx time": 1},
}
ENDS = {
    "start": "end",
    "start time": "end time",
    "sent": "received",
    "sent at": "received at",
    "tx time": "rx time",
    "t0": "t1",
    "Anfrage": "Antwort",
}
UNUSUAL = {
    "clock": ["Zeitstempel", "horodatage", "fecha", "when", "logged", "wall", "RecordedOn"],
    "source": ["Gerät", "capteur", "asset", "slave", "mote", "probe", "peer", "tag", "who"],
    "duration": ["Antwortzeit", "durée", "took", "wait", "t resp", "cost", "turnaround"],
    "outcome": ["Ergebnis", "état", "verdict", "reply", "comm", "quality"],
    "counter": ["msg no", "pkt", "Zähler", "nr"],
    "start": ["t0", "Anfrage"],
}

# What stands for an arrival, and what for a loss.
OUTCOMES = {
    ("ok", ("timeout",)): 14,
    ("OK", ("TIMEOUT", "ERROR")): 12,
    ("ok", ("lost",)): 5,
    ("OK", ("FAIL",)): 8,
    ("success", ("failure",)): 7,
    ("Success", ("Failed", "Timed out")): 5,
    ("UP", ("DOWN",)): 6,
    ("online", ("offline",)): 3,
    ("PASS", ("FAIL",)): 2,
    ("Good", ("Bad",)): 2,
    ("received", ("dropped",)): 1,
}
UNUSUAL_OUTCOMES = [
    ("ok", ("CRC mismatch", "no response")),
    ("i.O.", ("Störung",)),
    ("ACK", ("NAK",)),
    ("réussi", ("échec",)),
]
TRUTH_VALUES = [(True, (False,)), (1, (0,)), ("TRUE", ("FALSE",)), ("yes", ("no",))]
ERRORS = ("timeout", "connection refused", "read: i/o timeout")

SOURCES = [
    ["boiler", "meter", "valve", "pump", "tank"],
    ["sensor-01", "sensor-02", "sensor-03", "sensor-04", "sensor-05"],
    ["192.0.2.10", "192.0.2.11", "192.0.2.20", "192.0.2.100", "192.0.2.200"],
    ["plant/a/temp", "plant/b/temp", "plant/a/flow", "plant/c/level", "plant/c/flow"],
    ["70B3D57ED0041A2F", "70B3D57ED0041A30", "0004A30B001C0530", "24E124136B3", "A840411E5"],
    ["Küche", "Büro Süd", "Halle 1", "Halle 2", "Außen"],
    ["1", "2", "3", "10", "17"],
]

# Columns that have no role. Each makes a cell from the generator, the poll and its row's number.
SPARE = {
    "temperature": lambda rng, poll, row: round(rng.gauss(21, 2), 1),
    "humidity (%)": lambda rng, poll, row: rng.randint(30, 70),
    "value": lambda rng, poll, row: round(rng.uniform(0, 500), 2),
    "rssi": lambda rng, poll, row: rng.randint(-120, -60),
    "snr": lambda rng, poll, row: round(rng.uniform(-10, 10), 1),
    "voltage": lambda rng, poll, row: round(rng.uniform(3.1, 3.3), 2),
    "kWh": lambda rng, poll, row: round(900 + 0.13 * poll.number, 2),
    "distance (m)": lambda rng, poll, row: round(rng.uniform(5, 90), 1),
    "wind (m/s)": lambda rng, poll, row: round(rng.uniform(0, 9), 1),
    "rangeLoS": lambda rng, poll, row: round(rng.uniform(5, 90), 1),
    "vibration_rms": lambda rng, poll, row: round(rng.uniform(0.1, 2), 2),
    "temp_min": lambda rng, poll, row: round(rng.gauss(15, 2), 1),
    "QoS": lambda rng, poll, row: rng.randint(0, 2),
    "retain": lambda rng, poll, row: rng.random() < 0.2,
    "bytes": lambda rng, poll, row: rng.randint(20, 1400),
    "ttl": lambda rng, poll, row: 64,
    "channel": lambda rng, poll, row: rng.randint(0, 7),
    "host": lambda rng, poll, row: "gateway-1",
    "site": lambda rng, poll, row: "north",
    "firmware": lambda rng, poll, row: "1.4.2",
    "level": lambda rng, poll, row: "INFO",
    "id": lambda rng, poll, row: 5000 + row,
    "request_id": lambda rng, poll, row: f"{rng.getrandbits(48):012x}",
    "timeout_ms": lambda rng, poll, row: 3000,
    "interval_s": lambda rng, poll, row: 60,
    "uptime (s)": lambda rng, poll, row: 86400 + 60 * poll.number,
    "door": lambda rng, poll, row: rng.choice(["open", "closed"]),
}
