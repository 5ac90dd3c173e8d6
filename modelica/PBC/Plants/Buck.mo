within PBC.Plants;
model Buck "Buck converter with its load; at rest at 12 V by default"
  parameter Units.Inductance L = 22e-6 "Inductance";
  parameter Units.Resistance R = 20e-3 "Series resistance of the inductor";
  parameter Units.Capacitance C = 100e-6 "Output capacitance";
  parameter Units.Conductance G = 0 "Leakage conductance of the capacitor";
  parameter Boolean diode = false "Whether the current cannot reverse; for u in {0, 1}"
    annotation (Evaluate = true);
  parameter Units.Current i_L_start = 4.800000000000001 "Inductor current at the start";
  parameter Units.Voltage v_C_start = 12 "Capacitor voltage at the start";

  Interfaces.RealInput u(unit = "1", min = 0, max = 1, start = 0.252) "Duty cycle"
    annotation (Placement(transformation(extent = {{-120, -60}, {-100, -40}})));
  Interfaces.RealInput v_0(unit = "V", start = 48) "Source voltage"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput i_0(unit = "A", start = 0) "Load current"
    annotation (Placement(transformation(extent = {{120, 10}, {100, 30}})));
  Interfaces.RealInput G_0(unit = "S", min = 0, start = 0.4) "Load conductance"
    annotation (Placement(transformation(extent = {{120, -30}, {100, -10}})));
  Interfaces.RealInput P_0(unit = "W", start = 0) "Constant power of the load"
    annotation (Placement(transformation(extent = {{120, -70}, {100, -50}})));
  output Units.Current i_L(nominal = 10) = converter.i_L "Inductor current";
  output Units.Voltage v_C(nominal = 20) = converter.v_C "Capacitor voltage";

  Components.DCSource source "Source"
    annotation (Placement(transformation(extent = {{-70, -10}, {-50, 10}})));
  Components.BuckConverter converter(L = L, R = R, C = C, G = G, diode = diode,
    i_L(start = i_L_start, fixed = true), v_C(start = v_C_start, fixed = true)) "Converter"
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
    Text(extent = {{-80, 30}, {80, -30}}, textString = "Buck")}),
    Documentation(info = "<html>
<p>The source v_0 feeds a buck converter, whose load draws i_0 + G_0 v_C + P_0/v_C.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end Buck;
