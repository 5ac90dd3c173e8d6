within PBC.Plants;
model GridForming "VSC that forms an island's voltage; at rest at 400 V and 10 kW by default"
  parameter Units.Inductance L = 2e-3 "Inductance of the filter";
  parameter Units.Resistance R = 50e-3 "Series resistance of the inductor";
  parameter Units.Capacitance C = 20e-6 "Capacitance of the filter";
  parameter Units.Conductance G = 1e-4 "Leakage conductance of the capacitor";
  parameter Units.Frequency f = 50 "Frequency of the island";
  parameter Units.Current i_d_start = 20.44516 "First value of i_d";
  parameter Units.Current i_q_start = 2.0520883213248533 "First value of i_q";
  parameter Units.Voltage v_d_start = 326.6 "First value of v_d";
  parameter Units.Voltage v_q_start = 0.0 "First value of v_q";

  Interfaces.RealInput u_d(unit = "1", min = -1, max = 1, start = 0.435110523841389)
    "Direct modulation index"
    annotation (Placement(transformation(extent = {{-120, -50}, {-100, -30}})));
  Interfaces.RealInput u_q(unit = "1", min = -1, max = 1, start = 0.017264903076746427)
    "Quadrature modulation index"
    annotation (Placement(transformation(extent = {{-120, -80}, {-100, -60}})));
  Interfaces.RealInput V_dc(unit = "V", start = 750) "Voltage of the DC source"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput G_0(unit = "S", min = 0, start = 62.5e-3) "Conductance of the load"
    annotation (Placement(transformation(extent = {{120, 20}, {100, 40}})));
  Interfaces.RealInput i_0d(unit = "A", start = 0) "Direct current of the load"
    annotation (Placement(transformation(extent = {{120, -10}, {100, 10}})));
  Interfaces.RealInput i_0q(unit = "A", start = 0) "Quadrature current of the load"
    annotation (Placement(transformation(extent = {{120, -40}, {100, -20}})));
  output Units.Current i_d(nominal = 20) = inductor.i_d "Direct current of the inductor";
  output Units.Current i_q(nominal = 20) = inductor.i_q "Quadrature current of the inductor";
  output Units.Voltage v_d(nominal = 300) = capacitor.v_d "Direct voltage of the capacitor";
  output Units.Voltage v_q(nominal = 300) = capacitor.v_q "Quadrature voltage of the capacitor";

  Components.DCSource source "DC source"
    annotation (Placement(transformation(extent = {{-90, -10}, {-70, 10}})));
  Components.Bridge bridge "Bridge"
    annotation (Placement(transformation(extent = {{-60, 20}, {-40, 40}})));
  Components.DqInductor inductor(L = L, R = R, omega = 2*3.141592653589793*f,
    i_d(start = i_d_start, fixed = true), i_q(start = i_q_start, fixed = true)) "Inductor"
    annotation (Placement(transformation(extent = {{-20, 20}, {0, 40}})));
  Components.DqCapacitor capacitor(C = C, G = G, omega = 2*3.141592653589793*f,
    v_d(start = v_d_start, fixed = true), v_q(start = v_q_start, fixed = true)) "Capacitor"
    annotation (Placement(transformation(extent = {{10, -10}, {30, 10}})));
  Components.DqLoad load "Load"
    annotation (Placement(transformation(extent = {{50, -10}, {70, 10}})));
equation
  connect(source.p, bridge.dc)
    annotation (Line(points = {{-80, 10}, {-80, 30}, {-60, 30}}));
  connect(bridge.ac, inductor.a)
    annotation (Line(points = {{-40, 30}, {-20, 30}}));
  connect(inductor.b, capacitor.ac)
    annotation (Line(points = {{0, 30}, {20, 30}, {20, 10}}));
  connect(inductor.b, load.ac)
    annotation (Line(points = {{0, 30}, {60, 30}, {60, 10}}));
  connect(u_d, bridge.u_d)
    annotation (Line(points = {{-110, -40}, {-54, -40}, {-54, 21}}));
  connect(u_q, bridge.u_q)
    annotation (Line(points = {{-110, -70}, {-46, -70}, {-46, 21}}));
  connect(V_dc, source.V)
    annotation (Line(points = {{-110, 0}, {-89, 0}}));
  connect(G_0, load.G_0)
    annotation (Line(points = {{110, 30}, {85, 30}, {85, 4}, {69, 4}}));
  connect(i_0d, load.i_0d)
    annotation (Line(points = {{110, 0}, {69, 0}}));
  connect(i_0q, load.i_0q)
    annotation (Line(points = {{110, -30}, {85, -30}, {85, -4}, {69, -4}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "Grid-forming")}),
    Documentation(info = "<html>
<p>A bridge on a stiff DC source feeds an island through an LC filter. The load draws G_0 v + i_0.
Values are amplitudes, and the q axis leads the d axis.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end GridForming;
