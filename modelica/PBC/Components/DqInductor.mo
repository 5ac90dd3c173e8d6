within PBC.Components;
model DqInductor "Three-phase inductor or line, in the dq frame"
  parameter Units.Inductance L = 2e-3 "Inductance";
  parameter Units.Resistance R = 50e-3 "Series resistance";
  input Units.AngularFrequency omega "Speed of the dq frame; negative if the q axis lags";
  Interfaces.DqPin a "First terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Interfaces.DqPin b "Second terminal"
    annotation (Placement(transformation(extent = {{90, -10}, {110, 10}})));
  Units.Current i_d(nominal = 20) "Direct current from a to b";
  Units.Current i_q(nominal = 20) "Quadrature current from a to b";
equation
  L*der(i_d) = a.v_d - b.v_d - R*i_d + omega*L*i_q;
  L*der(i_q) = a.v_q - b.v_q - R*i_q - omega*L*i_d;
  a.i_d = i_d;
  a.i_q = i_q;
  b.i_d = -i_d;
  b.i_q = -i_q;
  annotation (Icon(graphics = {
    Line(points = {{-90, 0}, {90, 0}}, color = {0, 127, 0}),
    Rectangle(extent = {{-50, 20}, {50, -20}}, fillPattern = FillPattern.Solid),
    Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>With complex amplitudes such as i = i_d + j i_q:</p>
<pre>
L di/dt = v_a - v_b - (R + j omega L) i
</pre>
<p>Give omega as a modifier. It may change with time.</p>
</html>"));
end DqInductor;
