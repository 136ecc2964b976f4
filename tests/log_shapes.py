"""Writes known traces in the shapes that loggers give them. A trace has −1 for a loss."""

import datetime
import gzip
import io
import json

import openpyxl

# The code page; the first line, a reply, two losses, and the summary.
WINDOWS = [
    ("cp437", "Pinging {host} with 32 bytes of data:", "Reply from {host}: bytes=32 time={time}ms TTL=57", "Request timed out.", "Reply from 192.0.2.254: Destination host unreachable.", "Ping statistics for {host}:\n    Packets: Sent = {sent}, Received = {got}, Lost = {lost} ({share}% loss),\nApproximate round trip times in milli-seconds:\n    Minimum = 1ms, Maximum = 99ms, Average = 7ms"),
    ("cp850", "Ping wird ausgeführt für {host} mit 32 Bytes Daten:", "Antwort von {host}: Bytes=32 Zeit={time}ms TTL=57", "Zeitüberschreitung der Anforderung.", "Antwort von 192.0.2.254: Zielhost nicht erreichbar.", "Ping-Statistik für {host}:\n    Pakete: Gesendet = {sent}, Empfangen = {got}, Verloren = {lost}\n    ({share}% Verlust),"),
    ("cp866", "Обмен пакетами с {host} по с 32 байтами данных:", "Ответ от {host}: число байт=32 время={time}мс TTL=57", "Превышен интервал ожидания для запроса.", "Ответ от 192.0.2.254: Заданный узел недоступен.", "Статистика Ping для {host}:\n    Пакетов: отправлено = {sent}, получено = {got}, потеряно = {lost}\n    ({share}% потерь)\nПриблизительное время приема-передачи в мс:\n    Минимальное = 1мсек, Максимальное = 99 мсек, Среднее = 7 мсек"),
    ("gbk", "正在 Ping {host} 具有 32 字节的数据:", "来自 {host} 的回复: 字节=32 时间={time}ms TTL=57", "请求超时。", "来自 192.0.2.254 的回复: 无法访问目标主机。", "{host} 的 Ping 统计信息:\n    数据包: 已发送 = {sent}，已接收 = {got}，丢失 = {lost} ({share}% 丢失)，\n往返行程的估计时间(以毫秒为单位):\n    最短 = 1ms，最长 = 99ms，平均 = 7ms"),
    ("cp932", "{host} に ping を送信しています 32 バイトのデータ:", "{host} からの応答: バイト数 =32 時間 ={time}ms TTL=57", "要求がタイムアウトしました。", "192.0.2.254 からの応答: 宛先ホストに到達できません。", "{host} の ping 統計:\n    パケット数: 送信 = {sent}、受信 = {got}、損失 = {lost} ({share}% の損失)、"),
    ("cp857", "{host} yoklanıyor 32 bayt veri ile:", "{host} cevabı: bayt=32 süre={time}ms TTL=57", "İstek zaman aşımına uğradı.", "192.0.2.254 cevabı: Hedef ana bilgisayara ulaşılamıyor.", "{host} için Ping istatistiği:\n    Paket: Giden = {sent}, Gelen = {got}, Kaybolan = {lost} (%{share} kayıp),"),
    ("cp949", "Ping {host} 32바이트 데이터 사용:", "{host}의 응답: 바이트=32 시간={time}ms TTL=57", "요청 시간이 만료되었습니다.", "192.0.2.254의 응답: 대상 호스트에 연결할 수 없습니다.", "{host}에 대한 Ping 통계:\n    패킷: 보냄 = {sent}, 받음 = {got}, 손실 = {lost} ({share}% 손실),"),
    ("cp850", "Envoi d'une requête 'Ping'  {host} avec 32 octets de données\xa0:", "Réponse de {host}\xa0: octets=32 temps={time} ms TTL=57", "Délai d'attente de la demande dépassé.", "Réponse de 192.0.2.254\xa0: Impossible de joindre l'hôte de destination.", "Statistiques Ping pour {host}:\n    Paquets\xa0: envoyés = {sent}, reçus = {got}, perdus = {lost} (perte {share}%),"),
]  # fmt: skip
# The first number; the first line, a reply, a loss, and the summary.
UNIX = [
    (1, "PING {host} ({host}) 56(84) bytes of data.", "64 bytes from {host}: icmp_seq={seq} ttl=57 time={time} ms", "", "--- {host} ping statistics ---\n{sent} packets transmitted, {got} received, {share}% packet loss, time 9ms\nrtt min/avg/max/mdev = 1/2/3/4 ms"),
    (1, "PING {host} ({host}) 56(84) 字节的数据。", "64 字节，来自 {host}: icmp_seq={seq} ttl=57 时间={time} 毫秒", "来自 192.0.2.254 icmp_seq={seq} 目标主机不可达", "--- {host} ping 统计 ---\n已发送 {sent} 个包， 已接收 {got} 个包, +2 错误, {share}% 包丢失, 耗时 9 毫秒"),
    (1, "PING {host} ({host}) 56(84) Bytes Daten.", "64 Bytes von {host}: icmp_seq={seq} ttl=57 Zeit={time},0 ms", "no answer yet for icmp_seq={seq}", "--- {host} Ping-Statistiken ---\n{sent} Pakete übertragen, {got} empfangen, {share},0% Paketverlust, Zeit 9ms"),
    (0, "PING {host} ({host}): 56 data bytes", "64 bytes from {host}: icmp_seq={seq} ttl=57 time={time}.000 ms", "ping: sendto: Host is down\nRequest timeout for icmp_seq {seq}", "--- {host} ping statistics ---\n{sent} packets transmitted, {got} packets received, {share}.0% packet loss"),
    (0, "PING {host} ({host}): 56 data bytes", "64 bytes from {host}: seq={seq} ttl=57 time={time} ms", "", "--- {host} ping statistics ---\n{sent} packets transmitted, {got} packets received, 0 duplicates, {share}% packet loss"),
    (0, "", "{host} : [{seq}], 64 bytes, {time}.0 ms (3.1 avg, 0% loss)", "{host} : [{seq}], timed out (3.1 avg, 50% loss)", "{host} : xmt/rcv/%loss = {sent}/{got}/{share}%, min/avg/max = 1/2/3"),
]  # fmt: skip
PREFIXES = [
    "",
    "[{unix}.25] ",
    "{unix} ",
    "{moment:%Y-%m-%d %H:%M:%S} ",
    "{moment:%b %d %H:%M:%S} gw probe[71]: ",
    "{moment:%d.%m.%Y %H:%M:%S} - ",
    "probe_1  | ",
]
START = datetime.datetime(2025, 3, 1, 23, 59, 50)


def pick(rng, options):
    return options[rng.integers(len(options))]


def _ping_run(rng, host, trace, prefix, first, opening, reply, losses, summary):
    """Its lines, in a block for each attempt and one for each end."""
    forms = [opening, *(reply if time > 0 else pick(rng, losses) for time in trace), summary]
    got = sum(time > 0 for time in trace) + (first is None) * sum("254" in form for form in forms)
    keys = {"host": host, "sent": len(trace), "got": got, "lost": len(trace) - got}
    keys["share"] = round(100 * (1 - got / len(trace)))
    blocks = []
    for k, (form, time) in enumerate(zip(forms, [0, *trace, 0], strict=True)):
        moment = START + datetime.timedelta(seconds=k)
        own = keys | {"seq": k - 1 + (first or 0), "time": time}
        stamp = prefix.format(unix=1_740_000_000 + k, moment=moment)
        blocks.append("".join(f"{stamp}{line}\n" for line in form.format(**own).splitlines()))
    return blocks


def windows_ping(rng, traces):
    page, opening, reply, *losses, summary = pick(rng, WINDOWS)
    prefix = pick(rng, PREFIXES)
    runs = [
        _ping_run(rng, *own, prefix, None, opening, reply, losses, summary)
        for own in traces.items()
    ]
    text = "\n".join("".join(run) for run in runs).replace("\n", "\r\n")
    return text.encode(pick(rng, [page, page, "utf-8", "utf-16"])), {}


def unix_ping(rng, traces):
    (first, opening, reply, loss, summary), prefix = pick(rng, UNIX), pick(rng, PREFIXES)
    runs = [
        _ping_run(rng, *own, prefix, first, opening, reply, [loss], summary)
        for own in traces.items()
    ]
    is_interleaved = rng.random() < 0.4
    blocks = zip(*runs, strict=True) if is_interleaved else runs
    return "".join(block for own in blocks for block in own).encode(), {}


def fping_rows(rng, traces):
    lines = [
        f"{host:12} : " + " ".join(f"{t:.2f}" if t > 0 else "-" for t in own)
        for host, own in traces.items()
    ]
    return "\n".join(lines).encode(), {}


def _records(rng, traces):
    """A record for each packet, and the options that read them."""
    source, time = pick(rng, ["device", "Node ID", "host"]), pick(rng, ["rtt_ms", "Latency (ms)"])
    told = pick(rng, ["gap", "gap", "status", "flag", "blank", "word"])
    number = (
        pick(rng, ["seq", "fCnt", "packet_id"]) if told == "gap" or rng.random() < 0.3 else None
    )
    wrap, has_clock, is_span = pick(rng, [256, 65_536]), rng.random() < 0.5, rng.random() < 0.2
    length, records = len(next(iter(traces.values()))), []
    firsts = {name: int(pick(rng, [0, 1, 77, wrap - length // 2])) for name in traces}
    attempts = [(k, name, own[k]) for k in range(length) for name, own in traces.items()]
    for k, name, took in sorted(attempts, key=pick(rng, [lambda a: a[0], lambda a: a[1]])):
        record = {source: name, "rssi": -int(rng.integers(60, 110))}
        record |= {number: (firsts[name] + k) % wrap} if number else {}
        at, value = 1_740_000_000_000 + 1000 * k, took if took > 0 else 3000
        record |= {"timestamp": at} if has_clock and not is_span else {}
        missing = {"blank": None, "word": "timeout"}.get(told, value) if took < 0 else value
        if is_span:
            record |= {"out": at, "back": at + value if missing == value else missing}
        else:
            record[time] = missing
        if told == "status":
            record["status"] = "OK" if took > 0 else pick(rng, ["timeout", "timeout", "crc_bad"])
        record |= {"success": took > 0} if told == "flag" else {}
        records += [record] if took > 0 or told != "gap" else []
    order = [str(key) for key in rng.permutation(list(records[0]))]
    options = {"start_column": "out", "end_column": "back"} if is_span else {}
    return [{key: record[key] for key in order} for record in records], options


def _as_table(rng, rows):
    if rng.random() < 0.15:
        book, content = openpyxl.Workbook(), io.BytesIO()
        for row in rows:
            book.active.append(row)
        book.save(content)
        return content.getvalue()
    delimiter = pick(rng, ",;\t|")
    lines = [delimiter.join("" if cell is None else str(cell) for cell in row) for row in rows]
    return "\n".join(pick(rng, [[], ["# hall 2"], ["Survey of hall 2", ""]]) + lines).encode()


def packet_table(rng, traces):
    records, options = _records(rng, traces)
    return _as_table(rng, [list(records[0]), *(list(own.values()) for own in records)]), options


def packet_json(rng, traces):
    records, options = _records(rng, traces)
    if rng.random() < 0.5:
        records = [{"uplink": record, "tags": ["a", "b"]} for record in records]
    text = pick(
        rng,
        [
            "\n".join(map(json.dumps, records)),
            json.dumps(records, indent=1),
            json.dumps({"version": 2, "results": records}),
            "\n".join(json.dumps(record, indent=1) for record in records),
        ],
    )
    if "uplink" not in records[0] and rng.random() < 0.2:
        text = json.dumps({key: [record[key] for record in records] for key in records[0]})
    return text.encode(), options


def column_table(rng, traces):
    blank, is_numbered = pick(rng, [None, None, "lost", "NaN"]), rng.random() < 0.5
    rows = [["n"][:is_numbered] + list(traces)]
    for k, times in enumerate(zip(*traces.values(), strict=True)):
        rows.append([k][:is_numbered] + [time if time > 0 else blank for time in times])
    return _as_table(rng, rows), {"time_column": list(traces)}


# Those that can tell of a loss at the very start or end, and those that cannot.
SUMMED_UP, OPEN_ENDED = (
    [windows_ping, unix_ping, fping_rows],
    [packet_table, packet_json, column_table],
)


def packed(rng, content):
    return gzip.compress(content) if rng.random() < 0.2 else content
