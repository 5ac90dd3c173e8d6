within PBC.Plants;
model Inverter "Three-phase inverter on a link that a current feeds; at rest at 10 kW by default"
  parameter Units.Inductance L = 3e-3 "Inductance of the phase reactor";
  parameter Units.Resistance R = 50e-3 "Resistance of the phase reactor";
  parameter Units.Capacitance C = 1e-3 "DC capacitance";
  parameter Units.Conductance G = 1e-4 "Leakage conductance of the capacitor";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  parameter Units.Current i_d_start = 20.255620002801912 "Direct current at the start";
  parameter Units.Current i_q_start = 0 "Quadrature current at the start";
  parameter Units.Voltage v_1_start = 700 "DC voltage at the start";

  Interfaces.RealInput u_d(unit = "1", min = -1, max = 1, start = 0.4680182585716287)
    "Direct modulation index"
    annotation (Placement(transformation(extent = {{-120, -50}, {-100, -30}})));
  Interfaces.RealInput u_q(unit = "1", min = -1, max = 1, start = -0.02727210299773241)
    "Quadrature modulation index"
    annotation (Placement(transformation(extent = {{-120, -80}, {-100, -60}})));
  Interfaces.RealInput V_d(unit = "V", start = 326.6) "Amplitude of the AC phase voltage"
    annotation (Placement(transformation(extent = {{120, 20}, {100, 40}})));
  Interfaces.RealInput i_0(unit = "A", start = 14.29) "Current into the DC link"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  output Units.Current i_d(nominal = 20) = converter.i_d "Direct current into the AC grid";
  output Units.Current i_q(nominal = 20) = converter.i_q "Quadrature current into the AC grid";
  output Units.Voltage v_1(nominal = 700) = converter.v "DC voltage at the converter";
  output Units.ActivePower P(nominal = 1e4) = grid.P "Active power into the AC grid";
  output Units.ReactivePower Q(nominal = 1e4) = grid.Q "Reactive power";

  Components.ZILoad source(i_0 = -i_0, G_0 = 0) "Current source"
    annotation (Placement(transformation(extent = {{-80, -10}, {-60, 10}})));
  Components.TwoLevelVSC converter(L = L, R = R, C = C, G = G, f = f, three_phase = true,
    i_d(nominal = 20, start = i_d_start, fixed = true),
    i_q(nominal = 20, start = i_q_start, fixed = true),
    v(nominal = 700, start = v_1_start, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{10, 20}, {30, 40}})));
  Components.ACGrid grid "AC grid"
    annotation (Placement(transformation(extent = {{60, 20}, {80, 40}})));
equation
  connect(source.p, converter.dc) annotation (Line(points = {{-70, 10}, {-70, 30}, {10, 30}}));
  connect(converter.ac, grid.ac) annotation (Line(points = {{30, 30}, {60, 30}}));
  connect(u_d, converter.u_d) annotation (Line(points = {{-110, -40}, {16, -40}, {16, 21}}));
  connect(u_q, converter.u_q) annotation (Line(points = {{-110, -70}, {24, -70}, {24, 21}}));
  connect(V_d, grid.V_d) annotation (Line(points = {{110, 30}, {79, 30}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "Inverter")}),
    Documentation(info = "<html>
<p>The current i_0 charges the DC link of a two-level VSC, which feeds a stiff grid. The q axis lags
the d axis.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end Inverter;
