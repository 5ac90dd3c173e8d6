within PBC.Plants;
model VscHvdc "Two-level VSC behind an HVDC cable; at rest at 1200 MW by default"
  parameter Units.Inductance L = 78.2e-3 "Inductance of the phase reactor";
  parameter Units.Resistance R = 0.65 "Resistance of the phase reactor";
  parameter Units.Capacitance C = 37.32e-6 "DC capacitance";
  parameter Units.Conductance G = 1e-6 "Leakage conductance of the capacitor";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  parameter Units.Inductance L_T[3] = {0.1203, 0.0604, 0.5596} "Inductances of the cable";
  parameter Units.Resistance R_T[3] = {530.96, 24.35, 3.20} "Resistances of the cable";
  parameter Boolean three_phase = false "Whether the DC side has the physical factor 3/2"
    annotation (Evaluate = true);
  parameter Units.Current i_d_start = 2578.399458536114 "Direct current at the start";
  parameter Units.Current i_q_start = 0 "Quadrature current at the start";
  parameter Units.Voltage v_1_start = 772066.9705955738 "DC voltage at the start";
  parameter Units.Current i_T_start[3] = {5.524011986639721, 120.45295295384912, 916.5716888831957}
    "Cable currents at the start";

  Interfaces.RealInput u_d(unit = "1", min = -1, max = 1, start = 0.40404002700363256)
    "Direct modulation index"
    annotation (Placement(transformation(extent = {{-120, -50}, {-100, -30}})));
  Interfaces.RealInput u_q(unit = "1", min = -1, max = 1, start = -0.08204494978374684)
    "Quadrature modulation index"
    annotation (Placement(transformation(extent = {{-120, -80}, {-100, -60}})));
  Interfaces.RealInput V_d(unit = "V", start = 310.27e3) "Amplitude of the AC phase voltage"
    annotation (Placement(transformation(extent = {{120, 20}, {100, 40}})));
  Interfaces.RealInput V_2(unit = "V", start = 775e3) "DC voltage at the far terminal"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  output Units.Current i_d(nominal = 1e3) = converter.i_d "Direct current into the AC grid";
  output Units.Current i_q(nominal = 1e3) = converter.i_q "Quadrature current into the AC grid";
  output Units.Voltage v_1(nominal = 1e6) = converter.v "DC voltage at the converter";
  output Units.Current i_T[3](each nominal = 1e3) = cable.i_T "Cable currents to the converter";
  output Units.ActivePower P(nominal = 1e9) = grid.P "Active power into the AC grid";
  output Units.ReactivePower Q(nominal = 1e9) = grid.Q "Reactive power";

  Components.DCSource source "Far terminal"
    annotation (Placement(transformation(extent = {{-80, -10}, {-60, 10}})));
  Components.Cable cable(L_T = L_T, R_T = R_T, i_T(start = i_T_start, each fixed = true)) "Cable"
    annotation (Placement(transformation(extent = {{-40, 20}, {-20, 40}})));
  Components.TwoLevelVSC converter(L = L, R = R, C = C, G = G, f = f, three_phase = three_phase,
    i_d(start = i_d_start, fixed = true), i_q(start = i_q_start, fixed = true),
    v(start = v_1_start, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{10, 20}, {30, 40}})));
  Components.ACGrid grid "AC grid"
    annotation (Placement(transformation(extent = {{60, 20}, {80, 40}})));
equation
  connect(source.p, cable.a) annotation (Line(points = {{-70, 10}, {-70, 30}, {-40, 30}}));
  connect(cable.b, converter.dc) annotation (Line(points = {{-20, 30}, {10, 30}}));
  connect(converter.ac, grid.ac) annotation (Line(points = {{30, 30}, {60, 30}}));
  connect(u_d, converter.u_d) annotation (Line(points = {{-110, -40}, {16, -40}, {16, 21}}));
  connect(u_q, converter.u_q) annotation (Line(points = {{-110, -70}, {24, -70}, {24, 21}}));
  connect(V_d, grid.V_d) annotation (Line(points = {{110, 30}, {79, 30}}));
  connect(V_2, source.V) annotation (Line(points = {{-110, 0}, {-79, 0}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "HVDC")}),
    Documentation(info = "<html>
<p>A two-level VSC takes power from the far voltage V_2 through a cable of three branches, and feeds
a stiff grid. The q axis lags the d axis.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end VscHvdc;
