within PBC.Components;
model DqCapacitor "Three capacitors in a star, in the dq frame"
  parameter Units.Capacitance C = 20e-6 "Capacitance of each";
  parameter Units.Conductance G = 1e-4 "Leakage conductance of each";
  input Units.AngularFrequency omega "Speed of the dq frame; negative if the q axis lags";
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{-10, 90}, {10, 110}})));
  Units.Voltage v_d(nominal = 300) "Direct voltage";
  Units.Voltage v_q(nominal = 300) "Quadrature voltage";
equation
  C*der(v_d) = ac.i_d - G*v_d + omega*C*v_q;
  C*der(v_q) = ac.i_q - G*v_q - omega*C*v_d;
  ac.v_d = v_d;
  ac.v_q = v_q;
  annotation (Icon(graphics = {
    Line(points = {{-50, 12}, {50, 12}}, color = {0, 127, 0}),
    Line(points = {{-50, -12}, {50, -12}}, color = {0, 127, 0}),
    Line(points = {{0, 90}, {0, 12}}, color = {0, 127, 0}),
    Line(points = {{0, -12}, {0, -80}}, color = {0, 127, 0}),
    Line(points = {{-30, -80}, {30, -80}}, color = {0, 127, 0}),
    Text(extent = {{-150, -100}, {150, -140}}, textString = "%name")}),
    Documentation(info = "<html>
<p>With complex amplitudes such as v = v_d + j v_q:</p>
<pre>
C dv/dt = i - (G + j omega C) v
</pre>
<p>Give omega as a modifier. It may change with time.</p>
</html>"));
end DqCapacitor;
