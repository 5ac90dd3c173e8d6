within PBC.Components;
model DqSource "Three-phase source of any amplitude and angle"
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Interfaces.RealInput V_d(unit = "V") "Direct voltage"
    annotation (Placement(transformation(extent = {{110, 10}, {70, 50}})));
  Interfaces.RealInput V_q(unit = "V") "Quadrature voltage"
    annotation (Placement(transformation(extent = {{110, -50}, {70, -10}})));
equation
  ac.v_d = V_d;
  ac.v_q = V_q;
  annotation (Icon(graphics = {
    Ellipse(extent = {{-50, 50}, {50, -50}}, lineColor = {0, 127, 0}),
    Line(points = {{-90, 0}, {-50, 0}}, color = {0, 127, 0}),
    Text(extent = {{-40, 25}, {40, -25}}, textString = "dq"),
    Text(extent = {{-150, 100}, {150, 60}}, textString = "%name")}),
    Documentation(info = "<html>
<p>It holds its pin at the voltage (V_d, V_q). A step of V_q is a jump of the grid's phase.</p>
</html>"));
end DqSource;
