within PBC.Components;
model TwoLevelVSC "Averaged two-level voltage source converter, with phase reactor and DC capacitor"
  parameter Units.Inductance L = 78.2e-3 "Inductance of the phase reactor";
  parameter Units.Resistance R = 0.65 "Resistance of the phase reactor";
  parameter Units.Capacitance C = 37.32e-6 "DC capacitance";
  parameter Units.Conductance G = 1e-6 "Leakage conductance of the capacitor";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  parameter Boolean three_phase = false "Whether the DC side has the physical factor 3/2"
    annotation (Evaluate = true);
  final parameter Units.AngularFrequency omega = 2*3.141592653589793*f "Speed of the dq frame";
  Interfaces.Pin dc "DC terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{90, -10}, {110, 10}})));
  Interfaces.RealInput u_d(unit = "1", min = -1, max = 1) "Direct modulation index"
    annotation (Placement(transformation(origin = {-40, -90}, extent = {{-20, -20}, {20, 20}},
      rotation = 90)));
  Interfaces.RealInput u_q(unit = "1", min = -1, max = 1) "Quadrature modulation index"
    annotation (Placement(transformation(origin = {40, -90}, extent = {{-20, -20}, {20, 20}},
      rotation = 90)));
  Units.Current i_d(nominal = 1e3) "Direct current into the AC grid";
  Units.Current i_q(nominal = 1e3) "Quadrature current into the AC grid";
  Units.Voltage v(nominal = 1e6) "DC voltage";
equation
  L*der(i_d) = -R*i_d - L*omega*i_q + u_d*v - ac.v_d;
  L*der(i_q) = L*omega*i_d - R*i_q + u_q*v - ac.v_q;
  C*der(v) = -(if three_phase then 1.5 else 1)*(u_d*i_d + u_q*i_q) - G*v + dc.i;
  ac.i_d = -i_d;
  ac.i_q = -i_q;
  dc.v = v;
  annotation (
    Icon(graphics = {
      Rectangle(extent = {{-70, 70}, {70, -70}}, lineColor = {0, 0, 255}),
      Line(points = {{-70, -70}, {70, 70}}, color = {0, 0, 255}),
      Line(points = {{-90, 0}, {-70, 0}}, color = {0, 0, 255}),
      Line(points = {{70, 0}, {90, 0}}, color = {0, 127, 0}),
      Text(extent = {{-60, 60}, {0, 10}}, textString = "DC"),
      Text(extent = {{0, -10}, {60, -60}}, textString = "AC"),
      Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>Unless three_phase is set, the DC side carries u_d i_d + u_q i_q with no factor 3/2, as in the
paper.</p>
</html>"));
end TwoLevelVSC;
