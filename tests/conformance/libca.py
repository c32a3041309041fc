"""The few calls of the real Channel Access client library that the runner needs, and DBR decoding."""

import ctypes as c
import struct
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import epicscorelibs

# Not by `epicscorelibs.path`, which takes longer to import than most cases take to play.
BASE_FOLDER = Path(epicscorelibs.__file__).parent
lib = c.CDLL(str(next((BASE_FOLDER / "lib").glob("libca.so.*"))))

PLAIN = ["string", "short", "float", "enum", "char", "long", "double"]
TYPES = [prefix + name for prefix in ("", "sts_", "time_", "gr_", "ctrl_") for name in PLAIN]
TYPES += ["put_ackt", "put_acks", "stsack_string", "class_name"]
CODES = dict(zip(PLAIN, ["40s", "h", "f", "H", "B", "i", "d"]))
MASKS = {"value": 1, "log": 2, "alarm": 4, "property": 8}
SEVERITIES = ["NO_ALARM", "MINOR", "MAJOR", "INVALID"]
STATUSES = (
    "NO_ALARM READ WRITE HIHI HIGH LOLO LOW STATE COS COMM TIMEOUT HWLIMIT CALC SCAN LINK SOFT "
    "BAD_SUB UDF DISABLE SIMM READ_ACCESS WRITE_ACCESS"
).split()
NORMAL = 1
EPICS_EPOCH = 631152000


class Event(c.Structure):
    _fields_ = [
        ("user", c.c_void_p),
        ("channel", c.c_void_p),
        ("type", c.c_long),
        ("count", c.c_long),
        ("data", c.c_void_p),
        ("status", c.c_int),
    ]


Callback = c.CFUNCTYPE(None, Event)
P, L, U = c.c_void_p, c.c_long, c.c_ulong
PROTOTYPES: list[tuple[str, type, list[type]]] = [
    ("ca_create_channel", c.c_int, [c.c_char_p, P, P, c.c_uint, P]),
    ("ca_array_get_callback", c.c_int, [L, U, P, Callback, P]),
    ("ca_array_put_callback", c.c_int, [L, U, P, P, Callback, P]),
    ("ca_array_put", c.c_int, [L, U, P, P]),
    ("ca_create_subscription", c.c_int, [L, U, P, L, Callback, P, P]),
    ("ca_clear_subscription", c.c_int, [P]),
    ("ca_state", c.c_int, [P]),
    ("ca_field_type", c.c_short, [P]),
    ("ca_element_count", U, [P]),
    ("ca_read_access", c.c_uint, [P]),
    ("ca_write_access", c.c_uint, [P]),
    ("ca_message", c.c_char_p, [L]),
]
for name, result, arguments in PROTOTYPES:
    getattr(lib, name).restype, getattr(lib, name).argtypes = result, arguments
VALUE_OFFSETS = (c.c_ushort * len(TYPES)).in_dll(lib, "dbr_value_offset")


def failure(status: int) -> str:
    return f"!({lib.ca_message(status).decode()})"


def show(value: bytes | float, kind: str = "double") -> str:
    if isinstance(value, bytes):
        return '"' + repr(value.split(b"\0")[0])[2:-1] + '"'
    if isinstance(value, float):
        return f"{value:.7g}" if kind == "float" else f"{value:.13g}"
    return str(value)


def show_time(seconds: int, nanoseconds: int) -> str:
    if abs(seconds + EPICS_EPOCH - time.time()) < 600:
        return "recent"
    return f"{seconds}.{nanoseconds:09}" if seconds or nanoseconds else "never"


def name_of(names: Sequence[str], index: int) -> str:
    return names[index] if index < len(names) else str(index)


def describe(event: Event) -> str:
    """One reply or monitor event as text: the value, then whatever its DBR type carries."""
    if event.status != NORMAL:
        return failure(event.status)
    name = TYPES[event.type]
    family, _, kind = ("", "", "string") if name == "class_name" else name.rpartition("_")
    code, offset = CODES[kind], VALUE_OFFSETS[event.type]
    size = struct.calcsize(code)
    data = c.string_at(event.data, offset + size * event.count)
    values = [show(struct.unpack_from(code, data, offset + size * i)[0], kind) for i in range(event.count)]
    words = [values[0] if len(values) == 1 else "[" + ",".join(values) + "]"]
    if family:
        status, severity = struct.unpack_from("HH", data)
        words += [f"{name_of(STATUSES, status)}/{name_of(SEVERITIES, severity)}"] if status or severity else []
    if family == "stsack":
        words.append("ackt={} acks={}".format(*struct.unpack_from("HH", data, 4)))
    elif family == "time":
        words.append("@" + show_time(*struct.unpack_from("II", data, 4)))
    elif family in ("gr", "ctrl") and kind == "enum":
        count = struct.unpack_from("h", data, 4)[0]
        words.append("states=" + ",".join(show(data[6 + 26 * i : 32 + 26 * i]) for i in range(count)))
    elif family in ("gr", "ctrl") and kind != "string":
        at = 8 if kind in ("float", "double") else 4
        words += [f"precision={struct.unpack_from('h', data, 4)[0]}"] if at == 8 else []
        limits = [show(v, kind) for v in struct.unpack_from(code * (8 if family == "ctrl" else 6), data, at + 8)]
        words += [
            f"units={show(data[at : at + 8])}",
            f"display={limits[1]}..{limits[0]}",
            "alarm=" + ",".join(limits[5:1:-1]),
        ]
        words += [f"control={limits[7]}..{limits[6]}"] if family == "ctrl" else []
    return " ".join(words)


def encode(type_name: str, values: Sequence[object]) -> bytes:
    kind = "enum" if type_name.startswith("put_") else type_name
    number = float if kind in ("float", "double") else int
    convert: Callable[[Any], object] = (lambda v: str(v).encode()[:39]) if kind == "string" else number
    return b"".join(struct.pack(CODES[kind], convert(v)) for v in values) + bytes(8)
