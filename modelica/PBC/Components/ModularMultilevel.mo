within PBC.Components;
model ModularMultilevel "Half-bridge MMC, in a form that is constant in a steady state"
  parameter Units.Inductance L = 50e-3 "Inductance of an arm";
  parameter Units.Resistance R = 1.07 "Resistance of an arm";
  parameter Units.Capacitance C = 25e-6 "Capacitance of an arm's submodules in series";
  parameter Units.Conductance G = 2e-7 "Leakage conductance of an arm";
  parameter Units.Inductance L_f = 60e-3 "Inductance between a leg and the AC terminal";
  parameter Units.Resistance R_f = 0.535 "Resistance between a leg and the AC terminal";
  parameter Units.Frequency f = 50 "Frequency of the AC grid";
  final parameter Units.AngularFrequency omega = 2*3.141592653589793*f "Speed of the dq frame";
  Interfaces.Pin dc "DC terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{90, -10}, {110, 10}})));
  Interfaces.RealInput ms_z(unit = "1", min = 0, max = 2) "Mean of the sum of the insertion indices"
    annotation (Placement(transformation(origin = {-60, -85}, extent = {{-15, -15}, {15, 15}},
      rotation = 90)));
  Interfaces.RealInput ms_d(unit = "1", min = -1, max = 1) "That sum, second harmonic, d"
    annotation (Placement(transformation(origin = {-30, -85}, extent = {{-15, -15}, {15, 15}},
      rotation = 90)));
  Interfaces.RealInput ms_q(unit = "1", min = -1, max = 1) "That sum, second harmonic, q"
    annotation (Placement(transformation(origin = {0, -85}, extent = {{-15, -15}, {15, 15}},
      rotation = 90)));
  Interfaces.RealInput md_d(unit = "1", min = -1, max = 1) "Difference of the insertion indices, d"
    annotation (Placement(transformation(origin = {30, -85}, extent = {{-15, -15}, {15, 15}},
      rotation = 90)));
  Interfaces.RealInput md_q(unit = "1", min = -1, max = 1) "Difference of the insertion indices, q"
    annotation (Placement(transformation(origin = {60, -85}, extent = {{-15, -15}, {15, 15}},
      rotation = 90)));
  Units.Current is_z(nominal = 1e3) "Mean of the circulating current";
  Units.Current is_d(nominal = 1e3) "Circulating current, second harmonic, d";
  Units.Current is_q(nominal = 1e3) "Circulating current, second harmonic, q";
  Units.Current i_d(nominal = 1e3) "Direct current into the AC grid";
  Units.Current i_q(nominal = 1e3) "Quadrature current into the AC grid";
  Units.Voltage vs_z(nominal = 1e5) "Mean of the arms' voltage";
  Units.Voltage vs_d(nominal = 1e5) "Arms' common voltage, second harmonic, d";
  Units.Voltage vs_q(nominal = 1e5) "Arms' common voltage, second harmonic, q";
  Units.Voltage vd_d(nominal = 1e5) "Arms' differential voltage, d";
  Units.Voltage vd_q(nominal = 1e5) "Arms' differential voltage, q";
  Units.Voltage vd_3d(nominal = 1e5) "Arms' differential voltage, third harmonic, d";
  Units.Voltage vd_3q(nominal = 1e5) "Arms' differential voltage, third harmonic, q";
equation
  // The currents that circulate through both arms of a leg
  2*L*der(is_z) = dc.v - 2*R*is_z - ms_z*vs_z - (ms_d*vs_d + ms_q*vs_q)/2
    - (md_d*vd_d + md_q*vd_q)/2;
  2*L*der(is_d) = 4*omega*L*is_q - 2*R*is_d - ms_z*vs_d - ms_d*vs_z
    - (md_d*(vd_3d + vd_d) + md_q*(vd_3q - vd_q))/2;
  2*L*der(is_q) = -4*omega*L*is_d - 2*R*is_q - ms_z*vs_q - ms_q*vs_z
    - (md_d*(vd_3q + vd_q) - md_q*(vd_3d - vd_d))/2;

  // The current into the grid. Here the q axis leads, and at the pin it lags.
  (L_f + L/2)*der(i_d) = omega*(L_f + L/2)*i_q - (R_f + R/2)*i_d - ac.v_d
    - (md_d*vs_z + ms_z*vd_d)/2 - (md_d*vs_d + md_q*vs_q)/4
    - (ms_d*(vd_3d + vd_d) + ms_q*(vd_3q + vd_q))/4;
  (L_f + L/2)*der(i_q) = -omega*(L_f + L/2)*i_d - (R_f + R/2)*i_q + ac.v_q
    - (md_q*vs_z + ms_z*vd_q)/2 - (md_d*vs_q - md_q*vs_d)/4
    - (ms_d*(vd_3q - vd_q) - ms_q*(vd_3d - vd_d))/4;

  // The mean of the upper and the lower arm's voltage
  2*C*der(vs_z) = -2*G*vs_z + ms_z*is_z + (ms_d*is_d + ms_q*is_q)/2 + (md_d*i_d + md_q*i_q)/4;
  2*C*der(vs_d) = 4*omega*C*vs_q - 2*G*vs_d + ms_z*is_d + ms_d*is_z + (md_d*i_d - md_q*i_q)/4;
  2*C*der(vs_q) = -4*omega*C*vs_d - 2*G*vs_q + ms_z*is_q + ms_q*is_z + (md_d*i_q + md_q*i_d)/4;

  // Half of their difference
  2*C*der(vd_d) = 2*omega*C*vd_q - 2*G*vd_d + md_d*is_z + (md_d*is_d + md_q*is_q)/2
    + ms_z*i_d/2 + (ms_d*i_d + ms_q*i_q)/4;
  2*C*der(vd_q) = -2*omega*C*vd_d - 2*G*vd_q + md_q*is_z + (md_d*is_q - md_q*is_d)/2
    + ms_z*i_q/2 + (ms_q*i_d - ms_d*i_q)/4;
  2*C*der(vd_3d) = 6*omega*C*vd_3q - 2*G*vd_3d + (md_d*is_d - md_q*is_q)/2
    + (ms_d*i_d - ms_q*i_q)/4;
  2*C*der(vd_3q) = -6*omega*C*vd_3d - 2*G*vd_3q + (md_d*is_q + md_q*is_d)/2
    + (ms_d*i_q + ms_q*i_d)/4;

  dc.i = 3*is_z;
  ac.i_d = -i_d;
  ac.i_q = i_q;
  annotation (Icon(graphics = {
    Rectangle(extent = {{-70, 70}, {70, -70}}, lineColor = {0, 0, 255}),
    Line(points = {{-90, 0}, {-70, 0}}, color = {0, 0, 255}),
    Line(points = {{70, 0}, {90, 0}}, color = {0, 127, 0}),
    Text(extent = {{-60, 30}, {60, -30}}, textString = "MMC"),
    Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>Each leg has an upper and a lower arm, with the currents i_u and i_l, the capacitor voltages v_u
and v_l, and the insertion indices m_u and m_l. This model uses their sums and differences:</p>
<pre>
is = (i_u + i_l)/2    vs = (v_u + v_l)/2    ms = m_u + m_l
i  = i_u - i_l        vd = (v_u - v_l)/2    md = m_u - m_l
</pre>
<p>Each is a short Fourier series of the grid's angle, whose coefficients are constant in a steady
state. The suffix z marks a mean, and d and q mark the coefficients of the cosine and of minus the
sine. The sums have a mean and a second harmonic. The differences have a fundamental, and vd also
has a third harmonic.</p>
<p>It holds for a balanced grid, and takes the submodules of an arm to be balanced.</p>
</html>"));
end ModularMultilevel;
