"""Random formats, record types and replies, on which rtioc must agree with the real StreamDevice.

    python tests/stream_cases.py REFERENCE [--seed N] [--count N] [--record]

REFERENCE is a program that runs the script it is given in an IOC with StreamDevice and asyn, and prints line by line.
`--record` writes its answers to stream_cases.jsonl, which test_stream.py replays.
The cases keep clear of the differences that docs/stream.md lists, and of nothing else.
"""

import argparse
import json
import re
import socket
import sys
import tempfile
import threading
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from typing import Any

from conftest import BIN_DIR, Ioc
from probes import PATIENCE_S

RECORDED = Path(__file__).with_suffix(".jsonl")
END = b"<end>"
Answer = dict[str, Any]

INTEGER_ARRAYS = ["CHAR", "UCHAR", "SHORT", "USHORT", "LONG", "ULONG", "INT64"]
CHECKSUMS = """sum sum8 sum16 sum32 xor xor8 xor8ff xor7 crc8 ccitt8 crc16 crc16r modbus ccitt16 ccitt16a ccitt16x
    crc16c xmodem crc32 crc32r jamcrc adler32 hexsum8 lrc hexlrc cpi leybold brksCryo bitsum bitsum8 bitsum16 bitsum32
    hv_mps adler hexsum jam"""
# The classes of format that each type takes.
KINDS = {
    **dict.fromkeys(["ai", "ao"], "real integer"),
    **dict.fromkeys(["bi", "bo", "mbbi", "mbbo"], "integer enum name"),
    **dict.fromkeys(["mbbiDirect", "mbboDirect"], "integer"),
    **dict.fromkeys(["longin", "longout", "int64in", "int64out"], "integer enum"),
    **dict.fromkeys(["stringin", "stringout", "lsi", "lso"], "text"),
    **dict.fromkeys(["waveform", "aai", "aao"], "real integer text"),
    "calcout": "real integer enum",
}
ARRAYS = ("waveform", "aai", "aao")
TIME_LAYOUTS = ["%Y-%m-%d %H:%M:%S", "%d.%m.%Y %H:%M", "%b %d %Y %I:%M %p"]
STATES = ["off", "on", "slow", "fast"]


@dataclass
class Case:
    """One record, its protocol and what is done to it."""

    kind: str
    fields: dict[str, Any]
    protocol: str = ""
    # A put to the record that has the value, or None to process.
    put: str | None = None
    # The answer to `ask`, in Latin-1. With None, the device echoes.
    reply: str | None = ""
    # Whether `kind` and `fields` are another record's, which the protocol names as $1.
    is_redirected: bool = False
    shown: list[str] = field(default_factory=list)


class Draw(Random):
    """Makes cases."""

    def case(self) -> Case:
        kind = self.choice(list(KINDS))
        form = self.choice(KINDS[kind].split())
        case = Case(kind, self.fields(kind, form))
        self.choice([self.output, self.input, self.input, self.echo])(case, form)
        case.protocol = self.choice(['Separator = ",";', 'Separator = ";\\_";']) + case.protocol
        return case

    def output(self, case: Case, form: str) -> None:
        case.is_redirected = self.can_redirect(case) and self.random() < 0.3
        text = self.format(form, is_input=False, name="(\\$1)" if case.is_redirected else "")
        self.give_value(case, form, text)
        case.protocol = f'out "V {text}{self.maybe(self.checksum(), 0.3)}";'

    def input(self, case: Case, form: str) -> None:
        case.is_redirected = self.can_redirect(case) and self.random() < 0.3
        name = "(\\$1)" if case.is_redirected else ""
        text = self.format(form, is_input=True, name=name)
        while name and form == "text" and "CHAR" in case.fields.get("FTVL", "") and re.search("[/!]", text):
            text = self.format(form, is_input=True, name=name)
        count = self.randint(1, 5) if case.kind in ARRAYS and text[-1] != "/" else 1
        case.reply = "V " + self.choice([",", "; "]).join(self.word(case, text, form) for _ in range(count))
        case.shown = ["VAL$" if case.kind in ("lsi", "lso") else "VAL", *self.other_fields(case)]
        later = [f"%({name})d" for name in case.shown if name in ("NORD", "LEN", "RBV") and not case.is_redirected]
        body = f'out "ask"; in "V {text}"; out "then {" ".join(later)}";'
        if is_output(case.kind) and not name and self.random() < 0.3:
            body = f"@init {{ {body} }}"
        if is_output(case.kind) and case.kind != "aao":
            # With a value, no UDF alarm hides another.
            case.fields |= {"DOL": '[\\"old\\"]'} if case.kind == "lso" else {"VAL": 0}
        if case.kind == "ao" and form == "integer" and not name:
            case.fields.pop("LINR", None)
        case.protocol = f"{self.maybe('ExtraInput = Ignore;', 0.6)} {body}"

    def echo(self, case: Case, form: str) -> None:
        """A checksum must be read as it is written, and `=` must match what the same format wrote."""
        text, checksum = self.format(form, is_input=False), self.checksum()
        self.give_value(case, form, text)
        case.reply = None
        case.protocol = f'out "echo {text}:{checksum}"; in "echo %={text[1:]}:{checksum}";'

    def fields(self, kind: str, form: str) -> dict[str, Any]:
        fields: dict[str, Any] = {}
        if kind in ("ai", "ao"):
            fields = self.choice([{}, {"ASLO": 0.25, "AOFF": -3}, {"LINR": "SLOPE", "ESLO": 0.5, "EOFF": 2}])
        elif kind in ("bi", "bo"):
            fields = {"ZNAM": "off", "ONAM": "on", "MASK": self.choice([0, 0, 1, 6, 0x8000])}
        elif kind.startswith("mbb"):
            fields = {"NOBT": self.choice([0, 3, 8]), "SHFT": self.choice([0, 0, 2])}
            if "Direct" not in kind and (form == "name" or self.random() < 0.6):
                for prefix, name, raw in zip(["ZR", "ON", "TW", "TH"], STATES, self.sample(range(8), 4), strict=True):
                    fields |= {f"{prefix}ST": name, f"{prefix}VL": raw}
        elif kind in ("lsi", "lso"):
            fields = {"SIZV": self.choice([20, 100])}
        elif kind in ARRAYS:
            types = {"real": ["FLOAT", "DOUBLE"], "integer": INTEGER_ARRAYS, "text": ["STRING", "CHAR", "UCHAR"]}
            fields = {"FTVL": self.choice(types[form]), "NELM": self.choice([3, 8])}
        elif kind == "calcout":
            fields = {"CALC": "A"}
        return fields

    def can_redirect(self, case: Case) -> bool:
        is_wide = "int64" in case.kind or case.fields.get("FTVL") == "INT64" or case.fields.get("SIZV", 0) > 40
        return not is_wide and case.kind != "calcout"

    def other_fields(self, case: Case) -> list[str]:
        if case.kind in ARRAYS:
            return ["NORD"]
        if case.kind in ("lsi", "lso"):
            return ["LEN"]
        if case.kind in ("bo", "mbbo", "mbboDirect"):
            return ["RVAL", "RBV"]
        return ["RVAL"] if case.kind in ("ai", "bi", "mbbi", "mbbiDirect") else []

    def format(self, form: str, is_input: bool, name: str = "") -> str:
        width, precision = self.maybe(str(self.randint(1, 12))), self.maybe(f".{self.randint(2, 8)}")
        letters = {"real": "feEgGmRT", "integer": "ddiuoxXbBrD" + "c" * (not is_input), "enum": "{", "name": "s"}
        letter = self.choice(letters.get(form, "ssc[/" if is_input else "s"))
        flags = "".join(flag for flag in "-+ 0#" if self.random() < 0.2)
        if letter == "{":
            last = "{o|on|fa\\?t|slow}" if is_input else "#{back=-1|off|on=2|other=?}"
            return f"%{name}" + self.choice(["{off|on|slow|fast}", "#{off=1|on=0|slow=3|fast=2}", last])
        if letter == "T":
            return f"%{name}T({self.choice(TIME_LAYOUTS)})"
        if letter == "R":
            width, precision = self.choice(["", "4", "8"]), ""
        elif letter in "rD":
            width = self.maybe(str(self.randint(1, 4)))
            if letter == "D":
                flags, width = (flags.replace("#", ""), width) if is_input else (flags, "")
        elif letter == "s":
            flags = re.sub("[+0]", "", flags) if form == "text" else ""
            width, precision = (width, precision) if form == "text" or not is_input else ("", "")
        elif letter in "c[/":
            flags, precision = "", ""
        if is_input:
            flags += self.maybe("?", 0.1) + self.maybe("!", 0.1 * bool(width))
            precision = ""
        if letter == "/":
            return f"%{name}" + self.choice(["/[a-z]+/", ".1/([a-z]*)[0-9]/", "+/.*/"])
        tail = {"B": "_X", "[": self.choice(["a-z]", "^,;]", "a-m0-9 ]"])}.get(letter, "")
        return f"%{name}{flags}{width}{precision}{letter}{tail}"

    def checksum(self) -> str:
        name = self.choice(CHECKSUMS.split())
        prefixes = ["", "", "~", "not"] + ["-", "neg", "n"] * (name not in ("crc16r", "modbus"))
        flags = self.choice(["", "#", "0", "0#", "-", "-#", "+"])
        return f"%{flags}{self.maybe('1')}{self.maybe('.1')}<{self.choice(prefixes)}{name}>"

    def give_value(self, case: Case, form: str, text: str) -> None:
        if case.kind in ("mbbi", "mbbo") and "ZRST" not in case.fields:
            case.fields["VAL"] = self.value(case, form)  # dbpf takes no number for a state without a name.
        else:
            case.put = self.value(case, form)
            if "T(" in text:
                case.put = re.sub("(?<!e)-", "", case.put)

    def value(self, case: Case, form: str) -> str:
        """What to put."""
        if case.kind in ARRAYS and (form != "text" or case.fields["FTVL"] == "STRING"):
            small = [0, 1, 7, 100] + [-1, -100] * (not case.fields["FTVL"].startswith("U"))
            element = {"real": self.real, "integer": lambda: self.choice(small), "text": self.text}[form]
            return json.dumps([element() for _ in range(self.randint(1, 3))])
        if form == "text":
            return self.text()[: case.fields.get("NELM", 20) - 1]
        if case.kind in ("bi", "bo", "mbbi", "mbbo"):
            return str(self.randrange(4 if case.kind.startswith("mbb") else 2))
        if form == "real":
            return repr(self.real())
        if form == "enum":
            return str(self.randint(0 if case.is_redirected else -1, 3))
        return str(self.integer(64 if "64" in case.kind else 30))

    def word(self, case: Case, text: str, form: str) -> str:
        """What a device might send for the format `text`."""
        if form in ("enum", "name"):
            return self.choice(STATES[: 2 if case.kind in ("bi", "bo") else 4] + ["what"] * (case.kind != "mbbo"))
        if form == "text":
            return self.text()
        is_small = case.kind in ("mbbi", "mbbo") or case.kind in ("bi", "bo") and case.is_redirected
        number = abs(self.integer(7)) if is_small else self.integer(64 if "64" in case.kind else 31)
        if layout := re.search(r"T\((.*)\)", text):
            month = self.randint(1, 9 if "%b" in text else 12)
            moment = datetime(self.randint(1991, 2037), month, self.randint(1, 28))
            return (moment + timedelta(seconds=self.randrange(86400))).strftime(layout[1])
        if text[-1] in "rR":
            width = int((re.findall(r"\d+$", text[:-1]) or ["0"])[0]) or (4 if text[-1] == "R" else 1)
            width -= self.random() < 0.15
            return "\0" * width if is_small else self.randbytes(width).decode("latin-1")
        if text[-1] == "D":
            return "".join(chr(int(str(self.randrange(100)), 16)) for _ in range(1 if is_small else 4))
        if self.random() < 0.07:
            return self.choice(["", "?", "+", "-", ".", "z1"])
        if text[-1] == "m":
            return f"{self.randint(-99999, 99999):+}{self.randint(-20, 20):+03}"
        if form == "real":
            return self.choice(
                [f"{self.real():{self.choice(['f', 'e', 'g', '+.2f', ' G'])}}"] * 9 + ["inf", ".5", "1e"]
            )
        if text.endswith(("b", "B_X")):
            return f"{number % 2**32:b}".translate(str.maketrans("01", "01" if text[-1] == "b" else "_X"))
        if text[-1] in "xX" and self.random() < 0.5 and not (case.is_redirected and re.search("[-+]", text)):
            number %= 2**32
        spelling = {"o": ["o"], "x": ["x", "#x", "X"], "X": ["X", "#X"], "i": ["d", "#x"]}.get(text[-1], ["d", "+d"])
        return self.maybe(" ", 0.1) + format(number, self.choice(spelling))

    def integer(self, bits: int) -> int:
        return self.choice([1, 1, -1]) * self.getrandbits(self.choice([1, 4, min(bits - 1, 12), bits - 1]))

    def real(self) -> float:
        return self.choice([0.0, 1005.0, -2.5, 0.125, self.uniform(-1, 1) * 10 ** self.randint(-9, 9)])

    def text(self) -> str:
        return self.choice(["", "a", "pump 7", "valve2", " lead", "m" * 45])

    def maybe(self, text: str, chance: float = 0.4) -> str:
        return text if self.random() < chance else ""


class Device:
    """Answers `ask` from the case whose number came last, and keeps what each case sends."""

    def __init__(self, cases: Sequence[Case]) -> None:
        self.cases, self.done = cases, threading.Semaphore(0)
        self.heard: list[list[str]] = [[] for _ in cases]
        self.listener = socket.create_server(("127.0.0.1", 0))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self) -> None:
        with self.listener, self.listener.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pending = b""
            while piece := peer.recv(4096):
                *messages, pending = (pending + piece).split(END)
                for message in messages:
                    if (reply := self.answer(message.decode("latin-1"))) is not None:
                        peer.sendall(reply.encode("latin-1") + END)

    def answer(self, message: str) -> str | None:
        if message == "done":
            self.done.release()
        elif message.startswith("case "):
            self.number = int(message[5:])
        else:
            self.heard[self.number].append(message)
            if message.startswith(("ask", "echo")):
                reply = self.cases[self.number].reply
                return message if reply is None else reply
        return None


def is_output(kind: str) -> bool:
    return kind.endswith(("o", "out", "oDirect"))


def files_of(cases: Sequence[Case], port: int) -> dict[str, str]:
    """Record rN runs the protocol. vN has the value, and is the same record unless that is redirected."""

    def record(kind: str, name: str, fields: dict[str, Any], call: str = "") -> str:
        link = "OUT" if is_output(kind) else "INP"
        fields = fields | ({"DTYP": "stream", link: f"@p.proto {call} L0"} if call else {})
        return f"record({kind}, {name}) {{ " + " ".join(f'field({k}, "{v}")' for k, v in fields.items()) + " }\n"

    database = record("bo", "done", {}, "done")
    protocols = f'Terminator = "{END.decode()}"; ReplyTimeout = 20000; ReadTimeout = 20000; done {{ out "done"; }}\n'
    for n, case in enumerate(cases):
        body = case.protocol.replace("out ", f'out "case {n}"; out ', 1)
        protocols += f"p{n} {{ {body} }}\n"
        if case.is_redirected:
            database += record(case.kind, f"v{n}", case.fields) + record("bi", f"r{n}", {"FLNK": "done"}, f"p{n}(v{n})")
        else:
            database += record(case.kind, f"r{n}", case.fields | {"FLNK": "done"}, f"p{n}") + f"alias(r{n}, v{n})\n"
    script = f'var streamError 0\ndrvAsynIPPortConfigure(L0, "127.0.0.1:{port}")\ndbLoadRecords(main.db)\niocInit\n'
    return {"main.db": database, "p.proto": protocols, "st.cmd": script}


def answers(program: Path, cases: Sequence[Case]) -> list[Answer]:
    """What each case sends, and the fields that it leaves."""
    device = Device(cases)
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files_of(cases, device.listener.getsockname()[1]).items():
            Path(folder, name).write_text(text)
        ioc = Ioc([program, "st.cmd"], Path(folder), {"TZ": "UTC"})
        try:
            return [answer(ioc, device, n) for n in range(len(cases))]
        finally:
            ioc.kill()


def answer(ioc: Ioc, device: Device, n: int) -> Answer:
    def get(name: str) -> str:
        printed = ioc.shell(f"dbgf {name}").partition("DBF_")[2].partition(":")[2]
        return " ".join(re.sub(r""" = (0x\w+|'.')|^\s*""\s*$""", "", printed).split())

    case = device.cases[n]
    if "@init" not in case.protocol:
        if case.put is not None:
            ioc.shell(f"dbpf v{n}.{'A' if case.kind == 'calcout' else 'VAL'} '{case.put}'")
        if case.put is None or case.is_redirected:
            ioc.shell(f"dbpf r{n}.PROC 1")
        assert device.done.acquire(timeout=PATIENCE_S), f"{case} did not end:\n{ioc.console[-1000:]}"
    status = get(f"r{n}.STAT")
    if "@init" in case.protocol and status == '"UDF"':
        status = '"CALC"'  # A record that is left without a value shows UDF here.
    # Of a reply that does not match, StreamDevice keeps what came before the fault.
    shown = case.shown if status != '"CALC"' else []
    found: Answer = {"status": status, **{name: get(f"v{n}.{name}") for name in shown}, "sent": device.heard[n]}
    if case.is_redirected:
        found["is_target_in_calc_alarm"] = get(f"v{n}.STAT") == '"CALC"'
    return found


def recorded() -> tuple[list[Case], list[Answer]]:
    """The recorded cases, and StreamDevice's answers."""
    rows = [json.loads(line) for line in RECORDED.read_text().splitlines()]
    return [Case(**row["case"]) for row in rows], [row["answer"] for row in rows]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("reference", type=Path)
    parser.add_argument("--seed", type=int, default=Random().randrange(10**6))
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    draw = Draw(options.seed)
    cases = [draw.case() for _ in range(options.count)]
    real, ours = answers(options.reference.resolve(), cases), answers(BIN_DIR / "iocd", cases)
    if options.record:
        rows = [{"case": asdict(case), "answer": answer} for case, answer in zip(cases, real, strict=True)]
        RECORDED.write_text("".join(json.dumps(row) + "\n" for row in rows))
    differing = [row for row in zip(cases, real, ours, strict=True) if row[1] != row[2]]
    for case, expected, found in differing:
        print(f"{case}\n  real: {expected}\n  ours: {found}")
    print(f"seed {options.seed}: {len(cases) - len(differing)} of {len(cases)} match")
    return int(bool(differing))


if __name__ == "__main__":
    sys.exit(main())
