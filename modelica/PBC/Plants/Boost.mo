within PBC.Plants;
model Boost "Boost converter with a ZI load; at rest at 380 V by default"
  parameter Units.Inductance L = 1.12e-3 "Inductance";
  parameter Units.Resistance R = 10e-3 "Series resistance of the inductor";
  parameter Units.Capacitance C = 6.8e-3 "Output capacitance";
  parameter Units.Conductance G = 10e-3 "Leakage conductance of the capacitor";
  parameter Boolean diode = false "Whether the current cannot reverse; for u in {0, 1}"
    annotation (Evaluate = true);
  parameter Units.Current i_L_start = 53.411972619391896 "Inductor current at the start";
  parameter Units.Voltage v_C_start = 380 "Capacitor voltage at the start";

  Interfaces.RealInput u(unit = "1", min = 0, max = 1, start = 0.269826630858405) "Duty cycle"
    annotation (Placement(transformation(extent = {{-120, -60}, {-100, -40}})));
  Interfaces.RealInput v_0(unit = "V", start = 278) "Source voltage"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput i_0(unit = "A", start = 20) "Load current"
    annotation (Placement(transformation(extent = {{120, 10}, {100, 30}})));
  Interfaces.RealInput G_0(unit = "S", min = 0, start = 40e-3) "Load conductance"
    annotation (Placement(transformation(extent = {{120, -30}, {100, -10}})));
  output Units.Current i_L(nominal = 50) = converter.i_L "Inductor current";
  output Units.Voltage v_C(nominal = 400) = converter.v_C "Capacitor voltage";

  Components.DCSource source "Source"
    annotation (Placement(transformation(extent = {{-70, -10}, {-50, 10}})));
  Components.BoostConverter converter(L = L, R = R, C = C, G = G, diode = diode,
    i_L(start = i_L_start, fixed = true), v_C(start = v_C_start, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{-10, 20}, {10, 40}})));
  Components.ZILoad load "Load"
    annotation (Placement(transformation(extent = {{50, -10}, {70, 10}})));
equation
  connect(source.p, converter.a) annotation (Line(points = {{-60, 10}, {-60, 30}, {-10, 30}}));
  connect(converter.b, load.p) annotation (Line(points = {{10, 30}, {60, 30}, {60, 10}}));
  connect(u, converter.u) annotation (Line(points = {{-110, -50}, {0, -50}, {0, 21}}));
  connect(v_0, source.V) annotation (Line(points = {{-110, 0}, {-69, 0}}));
  connect(i_0, load.i_0) annotation (Line(points = {{110, 20}, {85, 20}, {85, 3}, {69, 3}}));
  connect(G_0, load.G_0) annotation (Line(points = {{110, -20}, {85, -20}, {85, -3}, {69, -3}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "Boost")}),
    Documentation(info = "<html>
<p>The source v_0 feeds a boost converter, whose load draws i_0 + G_0 v_C.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end Boost;
