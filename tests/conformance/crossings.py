"""Unconnected pairs of records. In each, values of one type cross one kind of link into another type.

Quotations are from the differences that docs/ lists. The cases steer round those alone.
"""

import json
import random
from dataclasses import dataclass

NAMED = {"ZRST": "Off", "ONST": "Low", "TWST": "High", "ZRVL": 0, "ONVL": 1, "TWVL": 2}
SETTINGS: dict[str, dict[str, object]] = {
    "ai": {"PREC": 2},
    "ao": {"PREC": 3},
    "bi": {"ZNAM": "Off", "ONAM": "Low"},
    "bo": {"ZNAM": "Off", "ONAM": "Low"},
    "mbbi": {**NAMED},
    "mbbo": {**NAMED},
    "lsi": {"SIZV": 60},
    "lso": {"SIZV": 60},
}
READERS = "ai bi mbbi longin int64in stringin lsi waveform aai".split()
WRITERS = "ao bo mbbo longout int64out stringout lso aao".split()
ARRAYS = ["waveform", "aai", "aao"]
ELEMENTS = ["DOUBLE", "FLOAT", "LONG", "SHORT", "CHAR", "STRING"]
FIELDS = [""] * 5 + [".DESC", ".DISS", ".DISV"]
NUMBERS = [0, 1, 2, 1.5, 2.75, 100, -3, 2.5e-9, 1234567.5]
INTEGERS = ["1", "0", " 1 ", "0x1"]
STATES = {"bo": ["Off", "Low"], "mbbo": ["Off", "Low", "High"], ".DISS": ["MAJOR"]}
WORDS = ["Off", "Low", "High", "MAJOR", "x"]
TEXTS = [*INTEGERS, *WORDS, "1.5", "2 V", ""]
PAIRS = 3

Value = float | str


@dataclass
class End:
    """The field at one end of a link."""

    record: str
    kind: str
    element: str
    field: str = ""

    def __str__(self) -> str:
        return self.record + self.field

    @property
    def is_array(self) -> bool:
        return self.kind in ARRAYS and not self.field

    @property
    def is_text(self) -> bool:
        if self.field or self.is_array:
            return self.field == ".DESC" or self.is_array and self.element == "STRING"
        return self.kind in ("stringin", "stringout", "lsi", "lso")

    @property
    def states(self) -> list[str]:
        """The names among TEXTS that it takes, if it is an enum."""
        return STATES.get(self.field or self.kind, [])

    @property
    def is_real(self) -> bool:
        return self.element in ("DOUBLE", "FLOAT") if self.is_array else self.kind == "ao" and not self.field

    def values(self) -> list[Value]:
        """What a client may put."""
        if self.is_text:
            return [*TEXTS]
        return [0, 1] if self.states == STATES["bo"] else [0, 1, 2] if self.states else [*NUMBERS]

    def declaration(self, **links: str) -> str:
        settings = {"FTVL": self.element, "NELM": 3} if self.kind in ARRAYS else SETTINGS.get(self.kind, {})
        fields = [f'field({name}, "{value}") ' for name, value in settings.items()]
        fields += [f"field({name}, {link}) " for name, link in links.items()]
        return f'record({self.kind}, "{self.record}") {{ {"".join(fields)}}}'


@dataclass
class Pair:
    """`near` has the link. The route is a modifier; for a pva link, CA stands for no `proc`."""

    near: End
    far: End
    route: str
    over_pva: bool

    @property
    def reads(self) -> bool:
        return self.near.kind in READERS

    @property
    def ends(self) -> tuple[End, End]:
        """Where values come from, and where they go."""
        return (self.far, self.near) if self.reads else (self.near, self.far)

    @property
    def over_ca(self) -> bool:
        return not self.over_pva and self.route in ("CA", "CP")

    @property
    def carries_characters(self) -> bool:
        return self.near.kind in ("lsi", "lso") and self.far.is_array and self.far.element == "CHAR"

    def records(self) -> list[str]:
        link = f'"{self.far} {self.route}"'
        if self.over_pva:
            link = f'{{pva: {{pv: "{self.far}", proc: "{"" if self.route == "CA" else self.route}"}}}}'
        return [self.near.declaration(**{"INP" if self.reads else "OUT": link}), self.far.declaration()]

    def is_unconvertible(self, value: Value) -> bool:
        """Whether it is text that the link itself must make a number of, and cannot."""
        _, target = self.ends
        if not isinstance(value, str) or target.is_text or self.carries_characters:
            return False
        if self.over_pva:
            return value not in INTEGERS and not (value == "1.5" and target.is_real)
        return not target.states and (value in WORDS or value == "" and target.is_array)

    def differs(self, value: Value) -> bool:
        source, target = self.ends
        if not isinstance(value, str) and target.field == ".DISS" and not 0 <= value < 4:
            return True  # "A number that is no choice of a menu is refused"
        if value == "2 V" and target.states == STATES["mbbo"] and not self.over_pva:
            return True  # "An mbbo refuses text that only begins with a number"
        if self.reads and self.carries_characters:
            return True  # "An lsi keeps the last character"
        if self.over_ca:  # "Text that is no number fails a link that reads an array"
            return self.reads and target.is_array and self.is_unconvertible(value)
        return self.over_pva and (
            value in target.states  # "A link writes a state by its name"
            or self.carries_characters  # "A long string crosses to and from an array of characters"
            or (self.reads and source.is_array and not source.is_text and target.is_text)  # "and numbers as text"
            or (bool(target.states) and not isinstance(value, str) and not 0 <= value < 65536)  # "An index beyond"
        )

    def steps(self, value: Value) -> list[str]:
        shown = [self.near, self.far]
        if not self.reads and self.is_unconvertible(value):
            # "Text that the target's type cannot take": Base writes something else, and PVXS raises no alarm.
            shown = [self.far] if self.over_pva else [self.near] if self.over_ca else shown
        # Base's CA link subscribes when it is first read, so it takes two readings to be sure of a value.
        readings = {"NPP": 1, "CA": 2}.get(self.route, 0) * self.reads
        put = f"put {self.ends[0]} {json.dumps(value)}"
        return [put, *[f"put {self.near}.PROC 1"] * readings, "get:sts " + " ".join(map(str, shown))]


class Crossings:
    def __init__(self, seed: str, over_pva: bool) -> None:
        self.pick = random.Random(seed).choice
        self.over_pva = over_pva

    def draw(self, number: int) -> tuple[list[str], list[str]]:
        """One pair's records, and its steps."""
        while True:
            reads = self.pick([True, False])
            near = End(f"near{number}", self.pick(READERS if reads else WRITERS), self.pick(ELEMENTS))
            far = End(f"far{number}", self.pick(WRITERS), self.pick(ELEMENTS), self.pick(FIELDS))
            pair = Pair(near, far, self.pick(["NPP", "CA", "CP", "CP"] if reads else ["PP", "CA", "CA"]), self.over_pva)
            if values := [value for value in pair.ends[0].values() if not pair.differs(value)]:
                return pair.records(), [step for _ in range(3) for step in pair.steps(self.pick(values))]

    def case(self, title: str) -> str:
        pairs = [self.draw(number) for number in range(PAIRS)]
        records = [record for records, _ in pairs for record in records]
        steps = [step for _, steps in pairs for step in steps]
        return "\n".join([f"# {title}", "--- main.db", *records, "--- steps", "sleep 0.3", *steps, ""])
