"""devlib2's Explore DTYPs, on their memory device. The guest's tests put one on a PCI card."""

from probes import value


def explore(kind, name, form, options, fields=""):
    link = "OUT" if form.startswith("Write") and kind != "waveform" else "INP"
    return f'record({kind}, {name}) {{ field(DTYP, "Explore {form}") field({link}, "@test {options}") {fields} }}\n'


def read(running, *names):
    return [running.shell(f"dbpf {name}.PROC 1") and value(running, name) for name in names]


def test_order_mask_and_shift_select_the_bits(ioc):
    database = explore("longout", "big", "Write32 MSB", "offset=8") + explore(
        "longin", "little", "Read32 LSB", "offset=8"
    )
    database += explore("longout", "nibble", "Write8", "offset=9 mask=0xf0 shift=4")
    database += explore("mbbiDirect", "word", "Read16 MSB", "offset=8 mask=0x0ff0 shift=4")
    running = ioc({"main.db": database})
    running.shell("dbpf big 0x11223344\ndbpf nibble 0xa")
    assert read(running, "little", "word") == [0x4433A211, 0x1A]


def test_a_float_is_scaled_both_ways_and_an_array_takes_its_step(ioc):
    database = explore("ao", "out", "WriteF32 LSB", "offset=0", "field(ESLO, 2) field(EOFF, 1)")
    database += explore("ai", "raw", "ReadF32 LSB", "") + explore(
        "ai", "back", "ReadF32 LSB", "", "field(ESLO, 2) field(EOFF, 1)"
    )
    database += explore("waveform", "row", "Write16 NAT", "offset=16 step=4", "field(FTVL, SHORT) field(NELM, 2)")
    database += explore("waveform", "all", "Read16 NAT", "offset=16", "field(FTVL, USHORT) field(NELM, 3)")
    running = ioc({"main.db": database})
    running.shell('dbpf out 4\ndbpf row "[7,9]"\ndbpf all.PROC 1')
    assert read(running, "raw", "back") == [1.5, 4]
    assert running.client("import epics; print(*epics.caget('all'))") == "7 0 9\n"


def test_a_count_that_would_wrap_around_is_not_written(ioc):
    running = ioc(
        {"main.db": explore("ao", "out", "Write16 LSB", "mask=0xfff") + explore("longin", "in", "Read16 LSB", "")}
    )
    running.shell("dbpf out 4095\ndbpf out 4096")
    assert (read(running, "in"), value(running, "out.STAT")) == ([4095], "WRITE")


def test_faulty_links_are_refused(ioc):
    faults = {"ofset=1": "did you mean `offset`?", "offset=4096": "does not fit", "mask=1 shift=1": "leave none"}
    failed = ioc(
        {"main.db": "".join(explore("ai", f"r{i}", "Read8", each) for i, each in enumerate(faults))}, wait=False
    )
    assert failed.stop() == 1
    assert [expected for expected in faults.values() if expected not in failed.console] == []
