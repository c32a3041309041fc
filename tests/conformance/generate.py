"""Writes random linked databases with random puts as .case files, and records EPICS Base's answers.

The cases have no delays or scans, so their answers do not depend on timing. One that Base cannot run,
or answers in two ways, is dropped.
"""

import argparse
import json
import random
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import runner
from crossings import Crossings

CORE = "ai ao bi bo calc calcout longin longout mbbi mbbo stringin stringout fanout waveform".split()
REST = "sel dfanout compress subArray aai aao int64in int64out mbbiDirect mbboDirect histogram lsi lso printf".split()
# Base merges queued string and array events, depending on timing, so these get no monitor.
COALESCED = "stringin stringout waveform aai aao subArray compress histogram lsi lso printf".split()
TEXTS = "stringin stringout lsi lso printf".split()
ARRAYS = "waveform aai aao subArray compress histogram".split()
# Base hides a put to a printf, and lets one to a compress overwrite the oldest values.
NOT_WRITTEN = ["printf", "compress"]
# What Base makes of NaN, or of too large a real, in an integer. Only playing a case shows whether it comes to that.
MOST_NEGATIVE = re.compile(r"214748364[89]|2\.147484e\+09|9\.22337\d*e\+18")
SEVERITY = ["NO_ALARM", "MINOR", "MINOR", "MAJOR", "MAJOR", "INVALID"]
STATES = "ZR ON TW TH FR".split()

Fields = dict[str, Any]


class Database:
    def __init__(self, seed: str, types: list[str]) -> None:
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.types = {f"r{i}": self.pick(types) for i in range(self.random.randint(3, 7))}
        # Base hides the failure of a subArray's input.
        self.window_sources = {name: self.value_of_other(name, TEXTS) for name in self.types}
        self.fields = {name: self.draw_fields(name, kind) for name, kind in self.types.items()}

    def small(self) -> int:
        return self.random.randint(0, 12)

    def real(self) -> float:
        return self.pick([self.small(), round(self.random.uniform(0, 20), 2)])

    def other(self, name: str) -> str:
        return self.pick([n for n in self.types if n != name])

    def value_of_other(self, name: str, avoided: Sequence[str]) -> str:
        """Another record's value; but for the avoided types, a plain number among its fields."""
        other = self.other(name)
        return other + ".DISV" * (self.types[other] in avoided)

    def link(self, name: str, avoided: Sequence[str] = (), may_fail: bool = True) -> str:
        if self.random.random() < 0.2:
            return str(self.small())
        field = self.pick([""] * 12 + [".PHAS", ".DISV", ".DESC"])
        target = self.other(name) + field if field else self.value_of_other(name, avoided)
        process = self.pick(["NPP", "PP"]) if may_fail else "NPP"
        return f"{target} {process} {self.pick(['NMS', 'NMS', 'MS', 'MSS', 'MSI'])}"

    def expression(self, depth: int = 2) -> str:
        if depth == 0 or self.random.random() < 0.2:
            return self.pick(["A", "B", "C", "A", "B", "VAL", str(self.small()), "0.5"])
        a, b, c = (self.expression(depth - 1) for _ in range(3))
        operator = self.pick(["+", "+", "-", "*", "<", ">=", "=", "#", "&&", "||"])
        return self.pick(
            [
                f"{a}{operator}{b}",
                f"({a}{operator}{b})",
                f"({a}{operator}{b})",
                f"({a}?{b}:{c})",
                f"MAX({a},{b})",
                f"NINT({a})",
            ]
        )

    def draw_fields(self, name: str, kind: str) -> Fields:
        pick, small, real = self.pick, self.small, self.real

        def link(*names: str) -> Fields:
            return {n: self.link(name) for n in names}

        def output_link(*names: str) -> Fields:
            return {n: self.link(name, NOT_WRITTEN) for n in names}

        def sure_link(*names: str) -> Fields:
            """For the inputs whose failure Base hides: SIML, SVL, and those of a sel."""
            return {n: self.link(name, TEXTS + ARRAYS, may_fail=False) for n in names}

        def limits(number: Callable[[], float]) -> Fields:
            values = dict(zip(["LOLO", "LOW", "HIGH", "HIHI"], sorted(number() for _ in range(4))))
            return {
                **values,
                **{s: pick(SEVERITY) for s in ("LLSV", "LSV", "HSV", "HHSV")},
                "HYST": pick([0, 1, 2]),
                "MDEL": pick([-1, 1, 3]),
                "ADEL": pick([-1, 2, 5]),
            }

        invalid = {"IVOA": pick(["Continue normally", "Don't drive outputs", "Set output to IVOV"]), "IVOV": small()}
        output = {**link("DOL"), **output_link("OUT"), "OMSL": "closed_loop", **invalid}
        raw = {"DTYP": "Raw Soft Channel"}
        scaling = {
            "LINR": pick(["SLOPE", "LINEAR"]),
            "ESLO": pick([0.5, 2]),
            "EOFF": small(),
            "ASLO": pick([0, 2]),
            "AOFF": small(),
            "ROFF": small(),
        }
        binary = {
            "ZNAM": "Off",
            "ONAM": "On",
            "ZSV": pick(SEVERITY),
            "OSV": pick(SEVERITY),
            "COSV": pick(SEVERITY),
            "MASK": pick([1, 2, 6]),
            **raw,
        }
        bits = {"NOBT": pick([2, 3, 4]), "SHFT": pick([0, 1]), **raw}
        states: Fields = {
            k: v for s in STATES for k, v in ((s + "ST", s.lower()), (s + "VL", small()), (s + "SV", pick(SEVERITY)))
        }
        states |= {"UNSV": pick(SEVERITY), **bits}
        drive = {"DRVL": pick([0, 2]), "DRVH": pick([8, 15])}
        posting = {"MPST": "Always", "APST": "Always"}
        inputs = link("INPA", "INPB", "INPC")
        selection = {"SELM": pick(["All", "Specified", "Mask"]), "SELN": pick([0, 1, 2, 3])}
        simulation = (
            {"SIML": self.value_of_other(name, TEXTS + ARRAYS), **output_link("SIOL"), "SIMS": pick(SEVERITY)}
            if self.random.random() < 0.15
            else {}
        )
        simulation = {} if set(self.types.values()) <= set(CORE) else simulation
        array = {"FTVL": pick(["DOUBLE", "LONG", "SHORT", "FLOAT"])}
        window_source = self.window_sources[name]
        has_elements = self.types.get(window_source) in ARRAYS
        choices: dict[str, tuple[Fields, Fields]] = {
            "ai": (
                {},
                {**link("INP"), **raw, **scaling, **limits(real), "SMOO": 0.5, "PREC": 2, "VAL": real(), **simulation},
            ),
            "ao": (
                {},
                {
                    **output,
                    **raw,
                    **scaling,
                    **limits(real),
                    **drive,
                    "OROC": 2,
                    "OIF": pick(["Full", "Incremental"]),
                    **simulation,
                },
            ),
            "bi": ({}, {**link("INP"), **binary, **simulation}),
            "bo": ({}, {**output, **binary, "IVOV": 1, **simulation}),
            "calc": ({"CALC": self.expression()}, {**inputs, **limits(real), "PREC": 1}),
            "calcout": (
                {"CALC": self.expression(), "OCAL": self.expression()},
                {
                    **inputs,
                    **output_link("OUT"),
                    **limits(real),
                    **invalid,
                    "DOPT": "Use OCAL",
                    "OOPT": pick(
                        ["On Change", "When Zero", "When Non-zero", "Transition To Zero", "Transition To Non-zero"]
                    ),
                },
            ),
            "longin": ({}, {**link("INP"), **limits(small), **simulation}),
            "longout": ({}, {**output, **limits(small), **drive, **simulation}),
            "int64in": ({}, {**link("INP"), **limits(small), **simulation}),
            "int64out": ({}, {**output, **limits(small), **drive, **simulation}),
            "mbbi": ({}, {**link("INP"), **states, **simulation}),
            "mbbo": ({}, {**output, **states, **simulation}),
            "mbbiDirect": ({}, {**link("INP"), **bits}),
            "mbboDirect": ({}, {**output, **bits}),
            "stringin": ({}, {**link("INP"), **posting, "VAL": small()}),
            "stringout": ({}, {**output, **posting, "VAL": small()}),
            "lsi": ({}, posting),
            "lso": (
                {},
                {
                    "DOL": self.other(name),
                    "OUT": self.value_of_other(name, NOT_WRITTEN) + " PP",
                    "OMSL": "closed_loop",
                    **posting,
                },
            ),
            "printf": ({"FMT": pick(["%d", "%5.2f", "%s", "%d.%d", "%x"]), **link("INP0", "INP1")}, output_link("OUT")),
            "fanout": (
                {},
                {
                    **{f"LNK{i}": self.other(name) for i in range(3)},
                    **selection,
                    "SELL": self.link(name),
                    "OFFS": 1,
                    "SHFT": pick([0, 1]),
                },
            ),
            "dfanout": (
                {},
                {**link("DOL"), **output_link("OUTA", "OUTB"), "OMSL": "closed_loop", **selection, **limits(real)},
            ),
            "sel": (
                {},
                {
                    **sure_link("INPA", "INPB", "INPC"),
                    **link("NVL"),
                    **limits(real),
                    "SELN": pick([0, 1, 2]),
                    "SELM": pick(["High Signal", "Low Signal", "Median Signal"]),
                },
            ),
            "waveform": ({**array, "NELM": pick([1, 3, 5])}, {**link("INP"), "MPST": "On Change", "APST": "On Change"}),
            "aai": ({**array, "NELM": pick([1, 3, 5])}, link("INP")),
            "aao": ({**array, "NELM": pick([1, 3, 5])}, output_link("OUT")),
            "subArray": (
                {**array, "MALM": 5, "INP": window_source},
                {"NELM": pick([1, 2, 3]), **({"INDX": pick([1, 2])} if has_elements else {})},
            ),
            "compress": (
                {"NSAM": pick([1, 3]), "INP": self.other(name)},
                {
                    "N": 2,
                    "BALG": "LIFO Buffer",
                    "ALG": pick(["N to 1 High Value", "N to 1 Average", "Average", "Circular Buffer", "N to 1 Median"]),
                },
            ),
            "histogram": ({"NELM": 4, "ULIM": 12}, {**sure_link("SVL"), "LLIM": 2, "MDEL": 1}),
        }
        always, sometimes = choices[kind]
        common = {"FLNK": self.other(name), "DESC": small()}
        rare = {
            "SDIS": self.link(name),
            "DISV": pick([0, 2]),
            "DISS": pick(SEVERITY),
            "PINI": "YES",
            "UDFS": pick(SEVERITY),
            "ACKT": "NO",
        }
        fields = {**always, **self.some({**sometimes, **common}, 0.55), **self.some(rare, 0.1)}
        if kind == "subArray" and not has_elements:  # Base shows old elements in a window beyond a scalar
            fields.pop("NELM", None)
        if kind == "compress" and fields["NSAM"] == 1:  # Base reads a value from such a LIFO while it is empty
            fields.pop("BALG", None)
        if kind == "mbbiDirect" and "INP" in fields:  # Base hides the failure of its raw input
            fields["INP"] = self.diverted(fields["INP"], TEXTS + ARRAYS).replace(" PP ", " NPP ")
        if kind == "aao" and "OUT" in fields:  # Base raises no alarm when a long string is given no element
            fields["OUT"] = self.diverted(fields["OUT"], ["lsi", "lso"])
        return fields

    def diverted(self, link: str, avoided: Sequence[str]) -> str:
        """The link, led to a plain number instead if it leads to the value of an avoided type."""
        target, _, modifiers = link.partition(" ")
        return f"{target}.DISV {modifiers}" if self.types.get(target) in avoided else link

    def some(self, fields: Fields, share: float) -> Fields:
        return {k: v for k, v in fields.items() if self.random.random() < share}

    def put(self) -> str:
        name = self.pick(list(self.types))
        roll = self.random.random()
        if self.types[name] == "compress":
            return f"write {name}.PROC 1"
        if roll < 0.3 or self.types[name] == "printf" and roll >= 0.5:
            return f"put {name}.PROC 1"
        if roll < 0.5 and self.fields[name]:  # a setting, links included, drawn afresh
            fixed = ["DTYP", "PINI"] + ["INPA", "INPB", "INPC", "OUT"] * (self.types[name] == "calcout")
            settings = [(k, v) for k, v in self.draw_fields(name, self.types[name]).items() if k not in fixed]
            if settings:
                field, value = self.pick(settings)
                return f"put {name}.{field} {json.dumps(value)}"
        if self.types[name] in ("waveform", "aai", "aao"):
            return f"put {name} {json.dumps([self.small() for _ in range(self.random.randint(1, self.fields[name]['NELM']))])}"
        return f"put {name} {json.dumps(self.pick([self.real(), self.small(), self.pick([0, 1]), str(self.small())]))}"

    def case(self, title: str) -> str:
        records = [
            f'record({kind}, "{name}") {{\n'
            + "".join(f'    field({k}, "{v}")\n' for k, v in self.fields[name].items())
            + "}"
            for name, kind in self.types.items()
        ]
        dump = "dump " + " ".join(self.types)
        scalars = [n for n, kind in self.types.items() if kind not in COALESCED]
        masks = {name: self.pick(["value", "log", "alarm", "value alarm"]) for name in scalars}
        puts = [self.put() for _ in range(10)]
        # Base's event of an mbbo has the state at delivery, which a link may have written or fetched meanwhile.
        written = re.findall(r'(?:OUT[AB]?|SIOL),? "(\w+) ', "\n".join(records + puts))
        written += [name for name, fields in self.fields.items() if "DOL" in fields and "OMSL" in fields]
        monitors = [f"monitor {n} {mask}" for n, mask in masks.items() if self.types[n] != "mbbo" or n not in written]
        steps = [dump, *monitors] + [line for put in puts for line in (put, dump)]
        return "\n".join([f"# {title}", "--- main.db", *records, "--- steps", *steps, ""])


def record(case: Path) -> str:
    """Why the case must be dropped, if it must."""
    why = runner.record(case)
    return why or (f"{case}: Base makes an integer of NaN" if MOST_NEGATIVE.search(case.read_text()) else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("count", type=int)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--core", action="store_true", help="only " + " ".join(CORE))
    parser.add_argument("--crossings", action="store_true", help="unlike records, joined by database, CA and CP links")
    parser.add_argument("--pva", action="store_true", help="likewise, joined by pva links")
    parser.add_argument("--jobs", type=int, default=6)
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    cases = [args.folder / f"{args.seed}-{i:04}.case" for i in range(args.count)]
    for case in cases:
        if args.crossings or args.pva:
            case.write_text(Crossings(case.stem, args.pva).case("Random values cross links."))
        else:
            case.write_text(Database(case.stem, CORE if args.core else CORE + REST).case("A random database."))
    with ThreadPoolExecutor(args.jobs) as pool:
        dropped = [(case, why) for case, why in zip(cases, pool.map(record, cases)) if why]
    for case, why in dropped:
        print(why)
        case.unlink()
    print(f"{len(cases) - len(dropped)} recorded, {len(dropped)} dropped")


if __name__ == "__main__":
    main()
