within PBC.Components;
model ACGrid "Stiff three-phase grid, with the d axis on its voltage"
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Interfaces.RealInput V_d(unit = "V") "Amplitude of the phase voltage"
    annotation (Placement(transformation(extent = {{110, -20}, {70, 20}})));
  Units.ActivePower P "Active power into the grid";
  Units.ReactivePower Q "Reactive power, positive with a positive quadrature current";
equation
  ac.v_d = V_d;
  ac.v_q = 0;
  P = 1.5*V_d*ac.i_d;
  Q = 1.5*V_d*ac.i_q;
  annotation (Icon(graphics = {
    Ellipse(extent = {{-50, 50}, {50, -50}}, lineColor = {0, 127, 0}),
    Line(points = {{-90, 0}, {-50, 0}}, color = {0, 127, 0}),
    Line(points = {{-30, 0}, {-15, 30}, {15, -30}, {30, 0}}, color = {0, 127, 0},
      smooth = Smooth.Bezier),
    Text(extent = {{-150, 100}, {150, 60}}, textString = "%name")}),
    Documentation(info = "<html>
<p>It holds its pin at the amplitude V_d on the d axis. For a q axis that lags, the powers into it
are:</p>
<pre>
P = 1.5 V_d i_d
Q = 1.5 V_d i_q
</pre>
</html>"));
end ACGrid;
