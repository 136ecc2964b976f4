"""The headings that give a column its role, and the names by which users give one."""

import re

from aoi_env.tables.cells import Heading
from aoi_env.tables.table import Expected

_LISTS = {
    "source": """source source_id source_name source_node src src_addr remote_addr sender
        device device_id
        device_name dev dev_id dev_eui dev_addr node node_id node_name sensor sensor_id sensor_name
        host hostname host_name station station_id client client_id target destination server
        endpoint url instance monitor monitor_id topic entity_id tag tag_name meter meter_id slave
        slave_id unit_id mote mote_id ue ue_id imsi imei name ip ip_address mac mac_address
        gerät""",
    "duration": """duration poll_duration request_duration probe_duration rtt round_trip
        round_trip_time latency delay one_way_delay elapsed elapsed_time took time time_taken
        total_time request_time
        response response_time resp_time reply_time service_time transfer_time
        transmission_time airtime time_on_air toa consumed_airtime ping ping_time dauer latenz
        antwortzeit""",
    "clock": """timestamp ts time t datetime date_time_utc timestamp_utc time_utc utc_time utc
        local_time unix_time unix_timestamp unix epoch epoch_time time_epoch clock stamp when at
        logged_at recorded_at event_time log_time sim_time last_changed last_updated millis
        micros tst time_iso8601 source_timestamp zeit uhrzeit zeitstempel""",
    "date": "date day datum",
    "start": """start start_time started started_at t_start sent sent_at sent_time send_time t_send
        tx_time created_at generated_at gen_time polled_at requested_at""",
    "end": """end end_time ended_at finished_at t_end received received_at received_time
        receive_time recv_time t_recv rx_time arrival arrival_time arrived_at delivered_at""",
    "sampled": "sampled_at sample_time measured_at",
    "status": """status state result outcome status_code http_status http_code response_code
        result_code crc_status availability ergebnis""",
    "success": """success successful succeeded is_success probe_success ok is_ok crc_ok delivered
        received acked up is_up alive online reachable available connected""",
    "failure": "lost is_lost loss packet_loss dropped failed failure timeout timed_out",
    "error": "error err errors error_code error_message error_msg exception exception_code",
    "sequence": """seq seq_no seq_nr seq_num seq_id sequence sequence_no sequence_number icmp_seq sn
        f_cnt f_cnt_up frame_count frame_counter counter packet packet_id packet_no packet_number
        pkt_id msg_id message_id""",
}
HEADINGS = {role: tuple(names.split()) for role, names in _LISTS.items()}
OUTCOME_ROLES = "status", "success", "failure", "error"
CLOCK_ROLES = "clock", "date", "start", "end", "sampled"

_KEYS = {role: {name.replace("_", "") for name in names} for role, names in HEADINGS.items()}
_TIMED = set().union(*(_KEYS[role] for role in ("duration", "clock", "start", "end"))) - {"t"}
_JOINED_UNIT = re.compile(r"(.+?)(ms|us|ns|sec)")


def has_role(heading: Heading, *roles: str) -> bool:
    """Whether the whole heading, or the whole name of a nested field, is listed for one of them."""
    return is_listed(heading, *roles) or is_listed(heading.leaf, *roles)


def is_listed(heading: Heading, *roles: str) -> bool:
    key = _key_and_unit(heading)[0]
    return heading.unit != "%" and any(key in _KEYS[role] for role in roles)


def stated_unit(heading: Heading) -> str | None:
    return _key_and_unit(heading.leaf)[1] or heading.unit or heading.upper.unit


def _key_and_unit(heading: Heading) -> tuple[str, str | None]:
    """A heading's key and its unit, even where they are one word, as in `latencyms`."""
    joined = _JOINED_UNIT.fullmatch(heading.key)
    if heading.words[-1:] == ("s",) and heading.key[:-1] in _TIMED:
        return heading.key[:-1], "s"  # `rttS`, unlike `QoS`
    if joined and not heading.unit and joined[1] in _TIMED:
        return joined[1], "s" if joined[2] == "sec" else joined[2]
    return heading.key, heading.unit


def _helps_to_find_the_header(heading: Heading) -> bool:
    if heading.key in ("meter", "server", "monitor"):  # as often a source's name, in a row of data
        return False
    return heading.key in ("timestamp", "mean") or has_role(heading, "source", "duration")


def _names_a_duration(heading: Heading) -> bool:
    return has_role(heading, "duration") and heading.leaf.key != "time"


EXPECTED = Expected(_helps_to_find_the_header, _names_a_duration)
