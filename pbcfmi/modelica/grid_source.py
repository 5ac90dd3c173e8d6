"""A DC grid as a Modelica model, composed from the library's components."""

from collections.abc import Mapping, Sequence

from pbcfmi.modelica.source import Source, library_source

# Defaults are the nominal terminal at no load; `Source.with_defaults` sets a scenario's own.
_TERMINAL = """
  parameter PBC.Units.Inductance {0}_L = 78.2e-3 "Inductance of the phase reactor";
  parameter PBC.Units.Resistance {0}_R = 0.65 "Resistance of the phase reactor";
  parameter PBC.Units.Capacitance {0}_C = 37.32e-6 "DC capacitance";
  parameter PBC.Units.Conductance {0}_G = 1e-6 "Leakage conductance of the capacitor";
  parameter PBC.Units.Frequency {0}_f = 50 "Frequency of the AC grid";
  parameter PBC.Units.Current {0}_i_d_start = 0 "Direct current at the start";
  parameter PBC.Units.Current {0}_i_q_start = 0 "Quadrature current at the start";
  parameter PBC.Units.Voltage {0}_v_start = 775e3 "DC voltage at the start";
  input Real {0}_u_d(unit = "1", start = 0.4) "Direct modulation index";
  input Real {0}_u_q(unit = "1", start = 0) "Quadrature modulation index";
  input PBC.Units.Voltage {0}_V_d(start = 310.27e3) "Amplitude of the AC phase voltage";
  input PBC.Units.Current {0}_i_0(start = 0) "Current drawn from the DC bus";
  output PBC.Units.Current {0}_i_d(nominal = 1e3) = {0}_converter.i_d "Direct current";
  output PBC.Units.Current {0}_i_q(nominal = 1e3) = {0}_converter.i_q "Quadrature current";
  output PBC.Units.Voltage {0}_v(nominal = 1e6) = {0}_converter.v "DC voltage";
  output PBC.Units.ActivePower {0}_P(nominal = 1e9) = {0}_grid.P "Active power into the AC grid";
  output PBC.Units.ReactivePower {0}_Q(nominal = 1e9) = {0}_grid.Q "Reactive power";
  PBC.Components.TwoLevelVSC {0}_converter(
    L = {0}_L, R = {0}_R, C = {0}_C, G = {0}_G, f = {0}_f, u_d = {0}_u_d, u_q = {0}_u_q,
    three_phase = {1},
    i_d(start = {0}_i_d_start, fixed = true), i_q(start = {0}_i_q_start, fixed = true),
    v(start = {0}_v_start, fixed = true));
  PBC.Components.ACGrid {0}_grid(V_d = {0}_V_d);
  PBC.Components.ZILoad {0}_load(i_0 = {0}_i_0, G_0 = 0);
"""
_SOURCE = """
  input PBC.Units.Voltage {0}_V(start = 775e3) "Source voltage";
  PBC.Components.DCSource {0}_source(V = {0}_V);
"""
_CABLE = """
  parameter PBC.Units.Inductance {0}_L_T[3] = {{0.1203, 0.0604, 0.5596}} "Branch inductances";
  parameter PBC.Units.Resistance {0}_R_T[3] = {{530.96, 24.35, 3.20}} "Branch resistances";
  parameter PBC.Units.Current {0}_i_T_start[3] = {{0, 0, 0}} "Branch currents at the start";
  output PBC.Units.Current {0}_i_T[3](each nominal = 1e3) = {0}_cable.i_T "Branch currents";
  PBC.Components.Cable {0}_cable(L_T = {0}_L_T, R_T = {0}_R_T,
    i_T(start = {0}_i_T_start, each fixed = true));
"""


def grid_source(
    terminals: Sequence[str],
    sources: Sequence[str],
    cables: Mapping[str, Sequence[str]],
    three_phase: bool,
) -> Source:
    """Depends on the topology alone, so that other values need no other build."""
    pins = {t: f"{t}_converter.dc" for t in terminals} | {s: f"{s}_source.p" for s in sources}
    links = [(f"{t}_converter.ac", f"{t}_grid.ac") for t in terminals]
    links += [(pins[t], f"{t}_load.p") for t in terminals]
    for name, (start, end) in cables.items():
        links += [(pins[start], f"{name}_cable.a"), (f"{name}_cable.b", pins[end])]
    text = "".join(
        [
            'model DcGrid "Multi-terminal DC grid"',
            *(_TERMINAL.format(name, str(three_phase).lower()) for name in terminals),
            *map(_SOURCE.format, sources),
            *map(_CABLE.format, cables),
            "equation\n",
            *(f"  connect({a}, {b});\n" for a, b in links),
            "end DcGrid;\n",
        ]
    )
    return library_source("dc_grid", "").with_class("DcGrid", text)
