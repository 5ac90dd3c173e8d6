within PBC.Plants;
model InterleavedBoost "Interleaved boost converter with its load; at rest at 100 V by default"
  parameter Units.Inductance L = 100e-6 "Inductance";
  parameter Units.Resistance R = 20e-3 "Series resistance of the inductor";
  parameter Units.Capacitance C = 470e-6 "Output capacitance";
  parameter Units.Conductance G = 0 "Leakage conductance of the capacitor";
  parameter Integer phases(min = 1) = 2 "Number of phases";
  parameter Real k(min = -1, max = 1) = 0 "Mutual inductance of two phases, over L";
  parameter Units.Resistance R_extra[phases] = zeros(phases) "What each phase has beyond R";
  parameter Units.Current i_L_start[phases] = fill(21.017387744840402, phases)
    "Inductor current at the start";
  parameter Units.Voltage v_C_start = 100 "Capacitor voltage at the start";

  Interfaces.RealInput u[phases](each unit = "1", each min = 0, each max = 1,
    each start = 0.5242034775489681) "Duty cycle"
    annotation (Placement(transformation(extent = {{-120, -60}, {-100, -40}})));
  Interfaces.RealInput v_0(unit = "V", start = 48) "Source voltage"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput i_0(unit = "A", start = 10) "Load current"
    annotation (Placement(transformation(extent = {{120, 10}, {100, 30}})));
  Interfaces.RealInput G_0(unit = "S", min = 0, start = 0.1) "Load conductance"
    annotation (Placement(transformation(extent = {{120, -30}, {100, -10}})));
  Interfaces.RealInput P_0(unit = "W", start = 0) "Constant power of the load"
    annotation (Placement(transformation(extent = {{120, -70}, {100, -50}})));
  output Units.Current i_L[phases](each nominal = 10) = converter.i_L "Inductor current";
  output Units.Voltage v_C(nominal = 100) = converter.v_C "Capacitor voltage";

  Components.DCSource source "Source"
    annotation (Placement(transformation(extent = {{-70, -10}, {-50, 10}})));
  Components.InterleavedBoostConverter converter(phases = phases, L = L, k = k,
    R = fill(R, phases) + R_extra, C = C, G = G,
    i_L(start = i_L_start, each fixed = true), v_C(start = v_C_start, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{-10, 20}, {10, 40}})));
  Components.ZILoad load "Load"
    annotation (Placement(transformation(extent = {{50, -10}, {70, 10}})));
  Components.PowerLoad powerLoad "Constant-power load"
    annotation (Placement(transformation(extent = {{20, -40}, {40, -20}})));
equation
  connect(converter.b, powerLoad.p) annotation (Line(points = {{10, 30}, {30, 30}, {30, -20}}));
  connect(P_0, powerLoad.P_0)
    annotation (Line(points = {{110, -60}, {60, -60}, {60, -30}, {39, -30}}));
  connect(source.p, converter.a) annotation (Line(points = {{-60, 10}, {-60, 30}, {-10, 30}}));
  connect(converter.b, load.p) annotation (Line(points = {{10, 30}, {60, 30}, {60, 10}}));
  connect(u, converter.u) annotation (Line(points = {{-110, -50}, {0, -50}, {0, 21}}));
  connect(v_0, source.V) annotation (Line(points = {{-110, 0}, {-69, 0}}));
  connect(i_0, load.i_0) annotation (Line(points = {{110, 20}, {85, 20}, {85, 3}, {69, 3}}));
  connect(G_0, load.G_0) annotation (Line(points = {{110, -20}, {85, -20}, {85, -3}, {69, -3}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "InterleavedBoost")}),
    Documentation(info = "<html>
<p>Several boost phases share one source and one capacitor. Each has a duty cycle of its own, and
their inductors may be coupled.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end InterleavedBoost;
