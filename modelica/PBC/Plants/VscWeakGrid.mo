within PBC.Plants;
model VscWeakGrid "HVDC terminal behind a grid impedance; at rest at 1200 MW by default"
  parameter Units.Inductance L = 78.2e-3 "Inductance of the phase reactor";
  parameter Units.Resistance R = 0.65 "Resistance of the phase reactor";
  parameter Units.Capacitance C = 37.32e-6 "DC capacitance";
  parameter Units.Conductance G = 1e-6 "Leakage conductance of the capacitor";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  parameter Units.Inductance L_T[3] = {0.1203, 0.0604, 0.5596} "Inductances of the cable";
  parameter Units.Resistance R_T[3] = {530.96, 24.35, 3.20} "Resistances of the cable";
  parameter Real SCR = 3 "Short-circuit ratio of the grid";
  parameter Real X_R = 10 "Reactance of the grid over its resistance";
  parameter Units.Voltage V_n = 310.27e3 "Rated amplitude of the phase voltage";
  parameter Units.ActivePower S_n = 1200e6 "Rated power";
  final parameter Units.Resistance R_g = 1.5*V_n^2/(SCR*S_n*sqrt(1 + X_R^2))
    "Resistance of the grid";
  final parameter Units.Inductance L_g = R_g*X_R/(2*3.141592653589793*f) "Inductance of the grid";
  parameter Boolean three_phase = false "Whether the DC side has the physical factor 3/2"
    annotation (Evaluate = true);
  parameter Units.Current i_d_start = 2488.3108801122366 "Direct current at the start";
  parameter Units.Current i_q_start = -900.8857842387716 "Quadrature current at the start";
  parameter Units.Voltage v_1_start = 772066.1262269381 "DC voltage at the start";
  parameter Units.Current i_T_start[3] = {5.525602254523698, 120.48762928385639, 916.8355540818447}
    "Cable currents at the start";

  Interfaces.RealInput u_d(unit = "1", min = -1, max = 1, start = 0.34158998419541603)
    "Direct modulation index"
    annotation (Placement(transformation(extent = {{-120, -50}, {-100, -30}})));
  Interfaces.RealInput u_q(unit = "1", min = -1, max = 1, start = -0.21322863413312917)
    "Quadrature modulation index"
    annotation (Placement(transformation(extent = {{-120, -80}, {-100, -60}})));
  Interfaces.RealInput V_d(unit = "V", start = 310.27e3) "Direct voltage of the grid's source"
    annotation (Placement(transformation(extent = {{120, 30}, {100, 50}})));
  Interfaces.RealInput V_q(unit = "V", start = 0) "Quadrature voltage of the grid's source"
    annotation (Placement(transformation(extent = {{120, 10}, {100, 30}})));
  Interfaces.RealInput V_2(unit = "V", start = 775e3) "DC voltage at the far terminal"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  output Units.Current i_d(nominal = 1e3) = converter.i_d "Direct current into the AC grid";
  output Units.Current i_q(nominal = 1e3) = converter.i_q "Quadrature current into the AC grid";
  output Units.Voltage v_1(nominal = 1e6) = converter.v "DC voltage at the converter";
  output Units.Current i_T[3](each nominal = 1e3) = cable.i_T "Cable currents to the converter";
  output Units.ActivePower P(nominal = 1e9) = 1.5*(v_d*i_d + v_q*i_q) "Active power into the grid";
  output Units.ReactivePower Q(nominal = 1e9) = 1.5*(v_d*i_q - v_q*i_d) "Reactive power";
  output Units.Voltage v_d(nominal = 1e5) = (L*(V_d + R_g*i_d) + L_g*(u_d*v_1 - R*i_d))/(L + L_g)
    "Direct voltage at the point of connection";
  output Units.Voltage v_q(nominal = 1e5) = (L*(V_q + R_g*i_q) + L_g*(u_q*v_1 - R*i_q))/(L + L_g)
    "Quadrature voltage at the point of connection";

  Components.DCSource source "Far terminal"
    annotation (Placement(transformation(extent = {{-80, -10}, {-60, 10}})));
  Components.Cable cable(L_T = L_T, R_T = R_T, i_T(start = i_T_start, each fixed = true)) "Cable"
    annotation (Placement(transformation(extent = {{-40, 20}, {-20, 40}})));
  Components.TwoLevelVSC converter(L = L + L_g, R = R + R_g, C = C, G = G, f = f,
    three_phase = three_phase,
    i_d(start = i_d_start, fixed = true), i_q(start = i_q_start, fixed = true),
    v(start = v_1_start, fixed = true)) "Converter, with the grid's impedance in its reactor"
    annotation (Placement(transformation(extent = {{10, 20}, {30, 40}})));
  Components.DqSource grid "Source of the grid"
    annotation (Placement(transformation(extent = {{60, 20}, {80, 40}})));
equation
  connect(source.p, cable.a) annotation (Line(points = {{-70, 10}, {-70, 30}, {-40, 30}}));
  connect(cable.b, converter.dc) annotation (Line(points = {{-20, 30}, {10, 30}}));
  connect(converter.ac, grid.ac) annotation (Line(points = {{30, 30}, {60, 30}}));
  connect(u_d, converter.u_d) annotation (Line(points = {{-110, -40}, {16, -40}, {16, 21}}));
  connect(u_q, converter.u_q) annotation (Line(points = {{-110, -70}, {24, -70}, {24, 21}}));
  connect(V_d, grid.V_d) annotation (Line(points = {{110, 40}, {90, 40}, {90, 33}, {79, 33}}));
  connect(V_q, grid.V_q) annotation (Line(points = {{110, 20}, {90, 20}, {90, 27}, {79, 27}}));
  connect(V_2, source.V) annotation (Line(points = {{-110, 0}, {-79, 0}}));
  annotation (experiment(Tolerance = 1e-8), Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "Weak grid")}),
    Documentation(info = "<html>
<p>The HVDC terminal feeds a source through the grid's impedance, whose size follows from the
short-circuit ratio SCR. The q axis lags the d axis.</p>
<p>There is no capacitor at the point of connection, so the voltage there changes at once with the
controls.</p>
<p>Its default inputs and start values are an equilibrium, so it sits still until an input changes.
Each state starts from the parameter NAME_start.</p>
</html>"));
end VscWeakGrid;
