"""Groups, beside those of PVXS."""

import pytest
from p4p.client.thread import RemoteError

from probes import value
from pva_clients import Updates, plain, pva_fixture  # noqa: F401

DATABASE = """
record(ao, x) {
    field(EGU, mm) field(FLNK, sum)
    info(Q:group, {
        pair: {+id: "demo:pair:1.0", x: {+channel: "VAL", +putorder: 2}, "": {+type: "meta", +channel: "VAL"}},
        split: {x: {+type: "plain", +channel: "VAL"}},
        image: {"dimension[0].size": {+type: "plain", +channel: "VAL"}, value: {+type: "any", +channel: "VAL"}}
    })
}
record(mbbo, y) {
    field(ZRST, a) field(ONST, b) field(TWST, c)
    info(Q:group, {
        pair: {y: {+channel: "VAL", +putorder: 1}, "more.y": {+type: "plain", +channel: "VAL"}},
        split: {y: {+type: "plain", +channel: "VAL"}},
        image: {"dimension[1].size": {+type: "plain", +channel: "SDLY"}}
    })
}
record(calc, sum) {
    field(INPA, x) field(INPB, y) field(CALC, "A+10*B")
    info(Q:group, {pair: {sum: {+type: "plain", +channel: "VAL", +trigger: "*"}}})
}
record(aao, column) { field(FTVL, LONG) field(NELM, 5) }
record(calc, saves) { field(CALC, "VAL+1") }
"""
FILE = """{"$(NAME)": {
    "+id": "epics:nt/NTTable:1.0", "+atomic": false,
    "value.a": {"+type": "plain", "+channel": "column.VAL", "+putorder": 0},
    "about": {"+type": "structure", "+id": "about_t"},
    "about.count": {"+type": "const", "+const": 3},
    "about.word": {"+type": "const", "+const": "three"},
    "_save": {"+type": "proc", "+channel": "saves.PROC", "+putorder": 1, "+trigger": "*"}
}}"""
SCRIPT = 'dbLoadRecords("main.db")\ndbLoadGroup("g.json", "NAME=table")\niocInit\n'


def test_groups_have_the_structures_puts_and_updates_that_pvxs_gives(pva):
    def story(server):
        names = ["pair", "split", "image", "table"]
        told = [(read.type().aspy(), plain(read)) for read in server.pva.get(names)]
        pair, split = Updates(server.pva, "pair"), Updates(server.pva, "split")
        told += [plain(pair.next()), plain(split.next())]
        server.pva.put("pair", {"x.value": 3, "y.value.index": 2})
        told += [plain(update := pair.next()), update.changedSet(expand=True), update.sum]
        told += [split.next().changedSet(), split.next().changedSet()]
        server.pva.put("table", {"value.a": [4, 5]})
        with pytest.raises(RemoteError):
            server.pva.put("split", {"x": 9})
        return [*told, *map(plain, server.pva.get(names)), value(server, "saves")]

    ours, theirs = (story(pva(DATABASE, SCRIPT, files={"g.json": FILE}, base=base)) for base in (False, True))
    for own, judged in zip(ours, theirs, strict=True):
        assert own == judged
    assert ours[8] == 23 and ours[-1] == 1


def test_an_atomic_read_never_sees_half_of_a_chain_or_of_a_put(pva):
    def member(name):
        return f'info(Q:group, {{g: {{{name}: {{+type: "plain", +channel: "VAL", +putorder: 0, +trigger: "*"}}}}}})'

    steps = "".join(f'record(calc, s{n}) {{ field(FLNK, s{n + 1}) field(CALC, "SIN(RNDM)") }}\n' for n in range(3000))
    database = f"""{steps}
        record(calc, first) {{ field(SCAN, "500 Hz") field(CALC, "VAL+1") field(FLNK, s0) {member("first")} }}
        record(ai, s3000) {{ field(INP, first) {member("last")} }}
        record(ao, a) {{ {member("a")} }} record(ao, b) {{ {member("b")} }}"""
    menu = 'menu(menuScan) { choice(a, "Passive") choice(b, "Event") choice(c, "I/O Intr") choice(d, "500 Hz") }'
    server = pva(database, options=["-D", "fast.dbd"], files={"fast.dbd": menu})
    updates, seen = Updates(server.pva, "g"), set()
    for new in range(200):
        server.pva.put("g", {"a": new, "b": new}, get=False)
        for read in (server.pva.get("g"), updates.next()):
            assert (read.first, read.a) == (read.last, read.b) and read["record._options.atomic"]
            seen.add(read.first)
    assert len(seen) > 10


def test_a_bad_group_is_named_and_the_rest_are_served(pva):
    server = pva("""record(ai, x) { info(Q:group, {
        good: {a: {+channel: "VAL"}}, typo: {a: {+chanel: "VAL"}}, lost: {a: {+channel: "VAL", +trigger: "b"}},
        clash: {a: {+type: "plain", +channel: "VAL"}, "a.b": {+channel: "VAL"}}, x: {} }) }""")
    for cause in ("cannot have this `+chanel`", "a trigger names `b`", "mapped in two ways", "a record has its name"):
        assert cause in server.console
    assert server.shell("pvxgl") == "good\n"


def test_a_bad_file_is_refused_with_its_place(pva):
    server = pva("", "", files={"g.json": '{"g": {\n "a" {}}}'})
    assert "g.json:2:6" in server.shell("dbLoadGroup g.json")
