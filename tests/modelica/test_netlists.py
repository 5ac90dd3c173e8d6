"""Reading netlists and schematics as the usual tools write them."""

import contextlib
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

import pbcfmi
from circuit_support import BUCK, changed, circuit
from pbcfmi.circuits.circuit import Circuit
from pbcfmi.circuits.drawing import Drawing, Help
from pbcfmi.circuits.sources import voltages
from pbcfmi.circuits.spice.cards import read_deck
from pbcfmi.circuits.spice.formulas import Scope
from pbcfmi.circuits.spice.netlist import Netlist
from pbcfmi.core import limits
from support import write

TEXT = BUCK.read_text()


def read(path, **given):
    return Circuit.of(Drawing(path, Help(**given)))


def at_rest(found):
    return found.as_drawn.z[:-1]


@pytest.mark.parametrize(
    ("text", "value"),
    {
        "47uF": 47e-6,
        "4k7": 4700,
        "1Meg": 1e6,
        "1M": 1e-3,
        "2.2µ": 2.2e-6,
        "1e-3": 1e-3,
        "10F": 1e-14,
        "{2*half + 1k}": 1001,
        "'sqrt(16)^2'": 16,
    }.items(),
)
def test_values_are_spices(text, value):
    assert Scope({"half": "0.5"}).value(text) == approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("name", ["buck.cir", "drawn.asc"])
def test_each_encoding_gives_the_same_circuit(tmp_path, name, encoding):
    text = circuit(name).read_text(encoding="utf-8").replace("33u", "33µ").replace("\n", "\r\n")
    (path := tmp_path / name).write_bytes(text.encode(encoding))
    assert read(path).network == read(circuit(name)).network


def test_a_schematic_is_read_with_ltspices_defaults():
    found = read(circuit("drawn.asc"))
    # The inductor has 1 mΩ, and the diode conducts for 0.6 of the period.
    v_out = (0.4 * 20 - 0.6 * 0.4) / (1 + (0.4 * 0.05 + 0.6 * 0.02 + 1e-3) / 4)
    assert at_rest(found) == approx([v_out / 4, v_out], rel=1e-5)
    assert voltages(found) == ["v_out_plus"] and found.left_out == ["V2"]


def test_a_damaged_line_of_a_schematic_is_not_skipped():
    with pytest.raises(pbcfmi.InputError, match=r"line \d+ is damaged"):
        read(changed("drawn.asc", "SYMATTR SpiceLine", "?SYMATTR SpiceLine"))


@pytest.mark.parametrize(
    "pairs",
    [
        ("L1 sw x 33u", "l1 SW\n+ X ; a comment\n* between\n+ 0.033mH"),
        (" out ", " /Net-_C1-Pad1_ ", "Vin in 0 24", "Vin in GND DC 24 AC 1"),
        ("Rwinding x out 35m", "", "L1 sw x 33u", "L1 sw out 33u Rser=35m"),
        (".end", ".control\nshell rm -r x\nrun\n.endc\n.end\nR9 out 0 1"),
        ("Vgate gate 0", "Rg gate g 10\nE1 g 0 p 0 1\nVgate p 0"),
        ("S1 in sw gate 0", "S1 in sw gate float", "Vgate gate 0", "Vgate gate float"),
        ("Rload out 0 4", "Rload out 0 {2*r}\n.param r=2"),
    ],
)
def test_other_spellings_give_the_same_operating_point(pairs):
    assert at_rest(read(changed("buck.cir", *pairs))) == approx(at_rest(read(BUCK)), rel=1e-9)


def test_only_files_beside_the_netlist_are_included():
    model = ".model schottky D(IS=3u N=1.1 RS=20m)"
    write("secret.lib", model)
    path = write("project/buck.cir", TEXT.replace(model, ".include ../secret.lib"))
    with pytest.raises(pbcfmi.InputError, match=r"(?i)D1: .*schottky.*plant\.models"):
        read(path)
    write("project/secret.lib", model)
    assert read(path).network == read(BUCK).network


def test_a_switch_that_its_own_voltage_drives_is_a_diode():
    ideal = ".model schottky SW(VT=0 VH=1m RON=20m)\n*"
    path = changed("buck.cir", "D1 0 sw", "SD 0 sw 0 sw", ".model schottky", ideal)
    v_out = 0.51 * 24 / (1 + (0.51 * 0.045 + 0.49 * 0.02 + 0.035) / 4)
    assert at_rest(read(path))[1] == approx(v_out, rel=1e-5)


def test_a_switch_that_the_output_drives_is_not_taken_for_an_open_one():
    path = changed("buck.cir", "Rload", "S2 out b out 0 switch\nRb b 0 1\nRload")
    with pytest.raises(pbcfmi.InputError, match="S2: its gate follows the node out"):
        read(path)


def test_a_controller_ic_needs_the_gates_and_a_missing_model_is_given():
    pairs = "Vgate gate", "XU1 out gate in 0 LT1234\n*", ".model schottky", "*"
    path = changed("buck.cir", *pairs)
    given = {"gates": {"S1": "u"}, "ignore": ["U1"], "models": {"D1": "D(IS=3u N=1.1 RS=20m)"}}
    for key, part in {"gates": "S1", "ignore": "XU1", "models": "D1"}.items():
        with pytest.raises(pbcfmi.InputError, match=rf"{part}: .*plant\.{key}"):
            read(path, **{other: x for other, x in given.items() if other != key})
    found = read(path, **given)
    assert found.operation({}, [0.51]).z == approx(read(BUCK).as_drawn.z)
    assert found.left_out == ["XU1"]


def test_legs_dead_times_and_phases_are_found():
    (leg,) = read(circuit("leg.cir")).gates.controls
    assert (leg.switches, leg.complements) == (("M1",), ("M2",))
    assert (leg.duty, leg.dead_before, leg.dead_after) == approx((0.4, 0.01, 0.01), abs=2e-4)
    with pytest.raises(pbcfmi.InputError, match=r"S1 and S4 switch together.*plant\.gates"):
        read(changed("two_phases.cir", "559n", "999n"))
    # With diodes, two phases at a duty cycle of ½ have the timing of one leg.
    diodes = "S2 a 0 0 g1 bottom", "D2 0 a D", "S4 b 0 0 g2 bottom", "D4 0 b D"
    first, second = read(changed("two_phases.cir", "559n", "999n", *diodes)).gates.controls
    assert (first.switches, second.switches) == (("S1",), ("S3",))
    assert second.phase - first.phase == approx(0.5)


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (".subckt a x y\nX1 x y a\n.ends\nX1 out 0 a", "deep"),
        ("".join(f"R{k}x out 0 1Meg\n" for k in range(limits.NETLIST_PARTS)), "parts"),
        ("".join(f"R{k}x out 0 1Meg\n" for k in range(limits.POWER_STAGE_PARTS)), "parts"),
        (".param a={b} b={a}\nR9 out 0 {a}", "R9"),
        ("R9 out 0 {__import__('os').mkdir('ran')}", "R9"),
        ("R9 out 0 {9**9**9**9}", "R9"),
        ("rload out 0 1", "two parts"),
    ],
    ids=lambda x: x[:20],
)
def test_a_netlist_is_data_with_limits(tmp_path, lines, cause):
    with pytest.raises(pbcfmi.InputError, match=cause):
        read(changed("buck.cir", ".end", f"{lines}\n.end"))
    assert not (tmp_path / "ran").exists()


def test_a_title_stays_text():
    title = 'A "buck\\"; end x; */ µ'
    path = write("1 odd-name.cir", TEXT.replace(TEXT.splitlines()[0], title))
    assert pbcfmi.build(path)[0].name == "circuit_1_odd_name_averaged.fmu"


_SUFFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1, "k": 1e3, "meg": 1e6, "g": 1e9}


@given(
    st.lists(st.tuples(st.integers(1, 9999), st.sampled_from(list(_SUFFIXES))), min_size=1),
    st.sampled_from([" ", "\t", "  ", "\n+ ", " ; note\n+"]),
    st.sampled_from([str.upper, str.lower]),
)
def test_resistors_are_read_however_they_are_laid_out(values, gap, case):
    lines = (gap.join([f"R{k}", f"n{k}", "0", f"{x}{s}Ohm"]) for k, (x, s) in enumerate(values))
    parts = Netlist(read_deck(write("r.cir", case("\n".join(["title", *lines])))), {}, {}).parts
    assert [part.nodes for part in parts] == [(f"n{k}", "0") for k in range(len(values))]
    assert [part.value for part in parts] == approx(
        [x * _SUFFIXES[s] for x, s in values], rel=1e-14, abs=0
    )


WORDY = circuit("wordy.cir").read_text().splitlines()
# No simulator's word starts with zq.
_UNKNOWN = st.from_regex(r"[zZ][qQ][a-z0-9_]{0,6}", fullmatch=True)
_VALUES = st.sampled_from(["", "=3", " = 2.5m", "={period}", "=text"])


def reports(lines):
    """Return the refusal of a netlist, or else its warnings."""
    write("wordy.lib", circuit("wordy.lib").read_text())
    try:
        found = read(write("wordy.cir", "\n".join(lines)))
        found.first_states(has_a_model=False)
    except pbcfmi.InputError as error:
        return str(error)
    return " ".join(found.warnings)


def test_known_words_get_no_warning():
    harmless = [f'{x} mfg="A B" tol=5' if x.startswith(("Rload", "C1")) else x for x in WORDY]
    assert reports(harmless) == ""


# Any word on .global is a node, and any pair on .param or .subckt defines a parameter.
@pytest.mark.parametrize("line", [k for k, x in enumerate(WORDY, 1) if k > 1 and ".glo" not in x])
@settings(max_examples=8)
@given(word=_UNKNOWN, value=_VALUES)
def test_no_unknown_word_passes_in_silence(line, word, value):
    lines = list(WORDY)
    defines = lines[line - 1].startswith((".param", ".subckt"))
    lines[line - 1] += f" {word}{'' if defines else value}"
    assert re.search(rf"wordy\.cir, line {line}\b|wordy\.lib {word}", reports(lines))


@given(st.integers(1, len(WORDY) - 1), _UNKNOWN)
def test_no_unknown_dot_card_passes_in_silence(place, word):
    lines = [*WORDY[:place], f".{word} 1 2", *WORDY[place:]]
    assert f"wordy.cir, line {place + 1}: '.{word.lower()}'" in reports(lines)


_DAMAGE = ["", "0", "-1", "1e400", "{", "}", "(", "=", "\n", "+", "x", "R90", ".ends", "\0", "µ"]


@settings(max_examples=300)
@given(st.sampled_from(["sepic.cir", "leg.cir", "flyback.cir", "drawn.asc"]), st.data())
def test_a_damaged_file_is_read_or_refused_with_its_name(name, data):
    words = re.split(r"([\s=()])", circuit(name).read_text(encoding="utf-8"))
    for _ in range(data.draw(st.integers(1, 3))):
        words[data.draw(st.integers(0, len(words) - 1))] = data.draw(st.sampled_from(_DAMAGE))
    try:
        found = read(write(name, "".join(words)))
    except pbcfmi.InputError as error:
        assert name in str(error)
    else:
        assert found.network.states and all(0 <= own.duty <= 1 for own in found.gates.controls)
        with contextlib.suppress(pbcfmi.InputError):
            assert len(at_rest(found)) == len(found.network.states)


def test_a_blank_title_loses_no_part():
    title, rest = TEXT.split("\n", 1)
    for text in (f"\n{rest}", f"\n{title}\n{rest}"):
        assert read(write("buck.cir", text)).network == read(BUCK).network


def test_a_node_may_have_the_name_of_a_built_in_model():
    assert read(circuit("leg.cir")).network.values["M2_Ron"] == approx(8e-3 + 1 / (20 * 7))


def test_a_mosfet_in_saturation_is_refused():
    weak = "M1 in gate sw sw fet\n.model fet NMOS(VTO=9 KP=1)"
    path = changed("buck.cir", "S1 in sw gate 0 switch", weak, "Vgate gate 0", "Vgate gate sw")
    with pytest.raises(pbcfmi.InputError, match="M1 is not fully on"):
        pbcfmi.run({"stop_time": 1e-3, "plant": {"circuit": str(path)}})


def test_a_schematics_own_symbol_is_read_from_its_file():
    pins = "PIN 16 96 NONE 0\nPINATTR SpiceOrder 2\nPIN 16 16 NONE 0\nPINATTR SpiceOrder 1\n"
    attributes = "SYMATTR Prefix X\nSYMATTR SpiceModel heater\nSYMATTR ModelFile heater.lib\n"
    write("Parts/Heater.asy", f"Version 4\nSymbolType CELL\n{attributes}{pins}")
    write("heater.lib", ".subckt heater a b R=1\nR1 a b {R}\n.ends")
    pairs = "SYMBOL res", "SYMBOL parts\\\\heater", "Value 4", "Value R=4"
    assert at_rest(read(changed("drawn.asc", *pairs))) == approx(
        at_rest(read(circuit("drawn.asc")))
    )


@pytest.mark.parametrize(
    ("name", "drawn", "vendors", "table"),
    [
        (
            "buck.cir",
            ("S1 in sw gate 0 switch", "M1 in gate sw switch", "Vgate gate 0", "Vgate gate sw"),
            ("M1 in gate sw switch", "X1 gate in sw hot Vendor"),
            {"kind": "nmos", "pins": "G D S Tj", "Ron": "45 mOhm", "Vt": 5},
        ),
        (
            "buck.cir",
            (),
            ("S1 in sw gate 0 switch", "X1 in sw gate 0 Vendor"),
            {"kind": "switch", "Ron": "45 mOhm", "Vt": 5},
        ),
        (
            "buck.cir",
            ("IS=3u N=1.1 RS=20m", "Vfwd=0.4 Ron=30m"),
            ("D1 0 sw schottky", "X1 sw 0 Vendor"),
            {"kind": "diode", "pins": "K A", "Vfwd": "0.4 V", "Ron": 0.03},
        ),
        (
            "flyback.cir",
            (),
            ("Lp in drain 150u\nLs 0 sec 37.5u\nK1 Lp Ls 0.992", "X1 in drain 0 sec Vendor"),
            {"kind": "transformer", "L": "150 uH", "n": 0.5, "k": 0.992},
        ),
    ],
    ids=["nmos", "switch", "diode", "transformer"],
)
def test_a_vendors_subcircuit_is_what_the_scenario_says(name, drawn, vendors, table):
    wanted = at_rest(read(changed(name, *drawn)).for_a_design())
    path = changed(name, *drawn, *vendors)
    with pytest.raises(pbcfmi.InputError):
        read(path)
    assert at_rest(read(path, parts={"vendor": table}).for_a_design()) == approx(wanted, rel=1e-5)
