"""The names of the signals and keys that go with a plant's own."""

GATES_ON = "gates_on"
"""The input of a switched circuit's FMU that lets its complementary switches close."""


def start_name(state: str) -> str:
    """Return the key that sets a state's first value: `i_T[1]` has `i_T_start[1]`."""
    stem, bracket, index = state.partition("[")
    return f"{stem}_start{bracket}{index}"


def state_of_start(name: str) -> str:
    """Undo `start_name`. The result is empty for any other name."""
    stem, bracket, index = name.partition("[") if name.endswith("]") else (name, "", "")
    return stem.removesuffix("_start") + bracket + index if stem.endswith("_start") else ""


def named_after(control: str, letter: str) -> str:
    """Name the signal y that goes with a control: y_d for u_d, north.y for north.u, y_duty."""
    part, dot, name = control.rpartition(".")
    suffix = name[1:] if name == "u" or name.startswith(("u_", "u[")) else f"_{name}"
    return f"{part}{dot}{letter}{suffix}"


def integral_name(signal: str) -> str:
    """Name the integral of a signal over time, which a switched circuit's FMU gives."""
    return f"{signal}_integral"
