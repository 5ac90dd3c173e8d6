"""The words that a netlist may have. Any other is reported with its file and line.

A word is here if it is used, or if it is known to have no effect on a converter whose devices
switch at once: ratings, noise, charges and the settings of a solver.
"""

import re

_OF_A_CATALOGUE = """mfg pn type tol pwr v vpk ipk irms iave ppkg mtbf vds vceo icrating
diss noisy footprint"""
_OF_A_PASSIVE = f"m temp dtemp tc tc1 tc2 scale {_OF_A_CATALOGUE}"
_OF_A_STORE = f"ic rser rpar lser cpar rlshunt {_OF_A_PASSIVE}"
_OF_A_SOURCE = "m dc ac rpar cpar tripdv tripdt"
_OF_A_DEVICE = "m temp dtemp ic"
_OF_A_FORMULA = "m vprx vprxover ic tripdv tripdt nojacob"

_PART_WORDS = {
    "R": f"r ac {_OF_A_PASSIVE}",
    "L": f"l {_OF_A_STORE}",
    "C": f"c {_OF_A_STORE}",
    "K": "k",
    "V": f"rser {_OF_A_SOURCE}",
    "I": _OF_A_SOURCE,
    **dict.fromkeys("BEG", _OF_A_FORMULA),
    "D": f"area n pj {_OF_A_DEVICE}",
    "S": _OF_A_DEVICE,
    "M": f"w l ad as pd ps pchan {_OF_A_DEVICE}",
    "Q": f"area pchan {_OF_A_DEVICE}",
}

_OF_ANY_MODEL = f"tnom kf af fc {_OF_A_CATALOGUE}"
_OF_A_SWITCH = "ron roff vt vh von voff pchan is n rb vser ilimit oneway level lser"
_OF_A_MOSFET = """level vto vt0 kp w l ld uo u0 tox rd rs rg rb rds is n theta mtriode lambda gamma
phi ron qg pchan nchan bv ibv nbv eg xti subthres ksubthres bex mu tt cgs cgdmin cgdmax cjo vj m a
cbd cbs pb cj mj cjsw mjsw cgso cgdo cgbo tcvth vtotc trd1 trs1 trg1 trb1 rthjc cthj rthca"""
_MODEL_WORDS = {
    "d": """is js n rs ikf ik bv vb ron roff vfwd vrev rrev eg xti trs trs1 level ibv nbv ibvl nbvl
         tbv1 tbv2 isr nr tt cjo cj0 cj vj m mj vp epsilon revepsilon""",
    **dict.fromkeys(("sw", "vswitch"), _OF_A_SWITCH),
    **dict.fromkeys(("nmos", "pmos", "vdmos"), _OF_A_MOSFET),
    **dict.fromkeys(
        ("npn", "pnp"),
        """is bf br nf nr rb rc re ikf ik ikr vaf va var ise ne isc nc irb rbm eg xti xtb cje vje
        mje cjc vjc mjc xcjc cjs vjs mjs tf xtf vtf itf ptf""",
    ),
}
# A parasitic of this size or less moves no mean.
NEGLIGIBLE = {"lser": 20e-9, "cpar": 1e-9, "epsilon": 0.1, "isr": 1e-4}

_ANALYSES = """.ac .dc .op .noise .tf .pz .sens .disto .four .fra .net .meas .measure .print .plot
.probe .save .wave .width .nodeset .savebias .backanno .title .watch"""
_OPTIONS = """temp tnom abstol reltol vntol chgtol trtol pivtol pivrel gmin gminsteps srcsteps
srcstepmethod method maxord maxstep itl1 itl2 itl3 itl4 itl5 itl6 noopiter numdgt measdgt
plotwinsize plotreltol plotvntol plotabstol savecurrents acct noacct nomod nopage noinit list node
opts post filetype klu sparse solver interp xmu sstol topologycheck cshunt fastaccess nomarch"""
_OF_TRAN = "uic startup steady nodiscard step"

UNIT = re.compile(r"(?i)ohms?|[ωΩ]|v|a|h|f|s")
SCALE = re.compile(rf"(?i)(meg|[tgkmuµμnpf])({UNIT.pattern[4:]})?")


def is_known_on_a_part(letter: str, word: str) -> bool:
    return word in _PART_WORDS.get(letter, "").split()


def is_a_flag(letter: str, word: str) -> bool:
    """Return whether such a part may have the word with no value."""
    return word in {"R": ["noiseless"], "I": ["load"], **dict.fromkeys("DSMQ", ("on", "off"))}.get(
        letter, ()
    )


def is_known_in_a_model(kind: str, word: str) -> bool:
    return word in f"{_MODEL_WORDS.get(kind, '')} {_OF_ANY_MODEL}".split()


def has_no_effect(dot_card: str) -> bool:
    return dot_card in _ANALYSES.split()


def is_a_known_option(word: str) -> bool:
    return word in _OPTIONS.split()


def is_known_on_tran(word: str) -> bool:
    return word in _OF_TRAN.split()
