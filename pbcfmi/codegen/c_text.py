"""Names, comments, numbers and initialisers in C."""

import re
import textwrap
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

WIDTH = 100
_ORDINALS = ("second", "third", "fourth", "fifth", "sixth", "seventh", "eighth")
_RESERVED = """auto break case char const continue default do double else enum extern float for
goto if inline int long register restrict return short signed sizeof static struct switch typedef
union unsigned void volatile while bool true false class new delete this template operator private
public linux unix errno NULL NAN INFINITY HUGE_VAL EOF limiting unreachable real"""
_CPP_WORDS = """alignas alignof and and_eq asm bitand bitor catch compl concept constexpr decltype
explicit export friend mutable namespace noexcept not not_eq nullptr or or_eq protected requires
throw try typeid typename using virtual xor xor_eq"""
_COMMON_MACROS = """I PI HALF_PI TWO_PI EULER HIGH LOW INPUT OUTPUT DOMAIN OVERFLOW UNDERFLOW EDOM
ERANGE complex imaginary stdin stdout stderr"""
_SIGNS = {"−": "-", "×": " by ", "·": " * ", "√": "sqrt ", "⁻": "^-", "⁺": "_next", "ᵀ": "^T"}
_SIGNS |= {"µ": "u", "Ω": "Ohm", "≤": "<=", "≥": ">=", "±": "+/-", "°": " deg", "∂": "d"}
_GREEK = {
    letter: (str.title if letter.isupper() else str.lower)(unicodedata.name(letter).split()[-1])
    for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨ"
}
_SPELLED = str.maketrans(_GREEK | _SIGNS | {"λ": "lambda"})


@dataclass(frozen=True)
class Precision:
    type: str
    suffix: str

    def number(self, value: float) -> str:
        if not np.isfinite(value):
            return {np.inf: "INFINITY", -np.inf: "-INFINITY"}.get(value, "NAN")
        digits = str(np.float32(value)) if self.suffix else repr(float(value))
        return digits + self.suffix

    def initialiser(self, value: ArrayLike) -> str:
        if not np.ndim(value):
            return self.number(float(value))  # type: ignore[arg-type]
        return "{" + ", ".join(map(self.initialiser, np.asarray(value))) + "}"


DOUBLE, SINGLE = Precision("double", ""), Precision("float", "f")


def identifiers(names: Iterable[str]) -> dict[str, str]:
    """Legal and distinct: i_L[1] becomes i_L_1."""
    identifiers: dict[str, str] = {}
    for name in names:
        legal = re.sub(r"\W+", "_", name, flags=re.A).strip("_")
        legal = legal if legal[:1].isalpha() else f"x{legal}"
        while (
            legal in identifiers.values()
            or legal in _RESERVED.split()
            or re.match(r"(M|FP|N)_[A-Z]+$", legal)
        ):
            legal += "_"
        identifiers[name] = legal
    return identifiers


def clash_of(name: str) -> str | None:
    """Return the macro that is defined wherever a name, though legal in plain C, cannot be used."""
    if name in _CPP_WORDS.split():
        return "__cplusplus"
    return name if name in _COMMON_MACROS.split() else None


def new_name(wanted: str, taken: Counter[str]) -> str:
    """Return a legal name, and add it to those taken. A repeated v becomes second_v, third_v."""
    stem = name = identifiers([wanted])[wanted]
    while name in taken or clash_of(name):
        taken[stem] += 1
        count = max(taken[stem], 2)
        name = f"{_ORDINALS[count - 2]}_{stem}" if count < len(_ORDINALS) + 2 else f"{stem}_{count}"
    taken[name] = 1
    return name


def plain(text: str) -> str:
    """Put text on one line in ASCII, so that it can neither end a comment nor run on from it."""
    text = unicodedata.normalize("NFKD", text.translate(_SPELLED))
    text = re.sub(r"\s+", " ", re.sub(r"[^\s!-~]|\\", "", text)).strip()
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def comment(text: str) -> str:
    return f"/* {plain(text)} */"


def wrapped(line: str) -> list[str]:
    """Code is broken before an operator or after a comma, and a comment between words."""
    margin = " " * (len(line) - len(line.lstrip()))
    if line.lstrip().startswith("/*"):
        *lines, last = textwrap.wrap(
            line.removesuffix(" */"),
            WIDTH - 3,
            subsequent_indent=f"{margin} * ",
            break_long_words=False,
        )
        return [*lines, f"{last} */"]
    indent, lines = margin + " " * 8, []
    while len(line) > WIDTH and "/*" not in line:
        breaks = [
            m.start() for m in re.finditer(r" (?=[-+*/?:] |&& |\|\| )|(?<=,) |(?<= =) ", line)
        ]
        if not (fitting := [at for at in breaks if len(indent) + 10 < at <= WIDTH]):
            break
        at = max(fitting, key=lambda at: _fitness_of_a_break(line, at))
        lines.append(line[:at])
        line = indent + line[at + 1 :]
    return [*lines, line]


def _fitness_of_a_break(line: str, at: int) -> float:
    """A late break is better, but less so inside brackets or inside a product."""
    depth = line.count("(", 0, at) - line.count(")", 0, at)
    return at - 45 * depth - 30 * (line[at + 1] in "*/") - 20 * (line[at - 1] == "=")


def members(rows: Iterable[tuple[str, str]]) -> str:
    """Return declarations or initialisers, each with its comment.

    A member whose name would clash, as `I` does with <complex.h>, gets an underscore just there.
    """
    rows = list(rows)
    column = max((len(code) for code, _ in rows if len(code) < 44), default=0)
    lines = []
    for code, text in rows:
        if text and max(column, len(code)) + len(comment(text)) + 5 <= WIDTH:
            member = [f"    {code:{column}} {comment(text)}"]
        else:
            member = wrapped(f"    {comment(text)}") * bool(text) + wrapped(f"    {code}")
        declared = re.fullmatch(r"(\w+) (\w+)(.*;)", code)
        if declared and (macro := clash_of(declared[2])):
            renamed = declared.expand(r"    \1 \2_\3")
            member = [f"#ifdef {macro}", renamed, "#else", *member, "#endif"]
        lines += member
    return "\n".join(lines)


def c_string(text: str) -> str:
    """Return a literal in which nothing can end the string or form a trigraph."""
    plain = (
        chr(b) if 32 <= b < 127 and chr(b) not in '"\\?' else f"\\{b:03o}" for b in text.encode()
    )
    return f'"{"".join(plain)}"'


def braced(head: str, lines: Iterable[str], tail: str = "") -> str:
    return f"{head} {{\n" + "".join(f"    {line}\n" for line in lines) + f"}}{tail}\n"
