#!/usr/bin/env python3
"""A bench power supply with a 10 ohm load, on a pty. It links ./supply.tty to the pty, and runs until it is stopped."""

import os
import tty
from dataclasses import dataclass
from pathlib import Path

LOAD_OHMS = 10.0
TRIP_AMPS = 2.0


@dataclass
class Supply:
    volts: float = 5.0
    is_on: bool = False

    def answer(self, line: str) -> list[str]:
        """The reply, and then any line that nobody asked for."""
        output = self.volts if self.is_on else 0.0
        match line.split():
            case ["*IDN?"]:
                return ["rtioc,bench supply,1"]
            case ["VOLT?"]:
                return [f"VOLT {self.volts:.3f}"]
            case ["OUTP?"]:
                return ["OUTP ON" if self.is_on else "OUTP OFF"]
            case ["MEAS?"]:
                return [f"{output:.3f} V,{output / LOAD_OHMS:.3f} A"]
            case ["VOLT", volts] if volts.replace(".", "", 1).isdecimal():
                self.volts = float(volts)
            case ["OUTP", "ON" | "OFF" as state]:
                self.is_on = state == "ON"
            case _:
                return ["ERR unknown command"]
        if self.is_on and self.volts / LOAD_OHMS > TRIP_AMPS:
            self.is_on = False
            return ["OK", f"TRIP {self.volts / LOAD_OHMS:.3f} A"]
        return ["OK"]


def main() -> None:
    ours, theirs = os.openpty()
    tty.setraw(theirs)
    link = Path("supply.tty")
    link.unlink(missing_ok=True)
    link.symlink_to(os.ttyname(theirs))
    supply = Supply()
    with open(ours, "rb") as commands:
        for command in commands:
            os.write(ours, "".join(f"{line}\r\n" for line in supply.answer(command.decode("latin-1"))).encode())


if __name__ == "__main__":
    main()
