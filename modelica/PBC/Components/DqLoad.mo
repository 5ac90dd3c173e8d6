within PBC.Components;
model DqLoad "Three-phase load of a conductance and a current sink, in the dq frame"
  Interfaces.DqPin ac "AC terminal"
    annotation (Placement(transformation(extent = {{-10, 90}, {10, 110}})));
  Interfaces.RealInput G_0(unit = "S", min = 0) "Conductance of each phase"
    annotation (Placement(transformation(extent = {{110, 20}, {70, 60}})));
  Interfaces.RealInput i_0d(unit = "A") "Direct current drawn"
    annotation (Placement(transformation(extent = {{110, -20}, {70, 20}})));
  Interfaces.RealInput i_0q(unit = "A") "Quadrature current drawn"
    annotation (Placement(transformation(extent = {{110, -60}, {70, -20}})));
equation
  ac.i_d = G_0*ac.v_d + i_0d;
  ac.i_q = G_0*ac.v_q + i_0q;
  annotation (Icon(graphics = {
    Rectangle(extent = {{-40, 50}, {40, -50}}, lineColor = {0, 127, 0}),
    Text(extent = {{-35, 30}, {35, -30}}, textString = "ZI"),
    Line(points = {{0, 90}, {0, 50}}, color = {0, 127, 0}),
    Line(points = {{0, -50}, {0, -80}}, color = {0, 127, 0}),
    Line(points = {{-30, -80}, {30, -80}}, color = {0, 127, 0}),
    Text(extent = {{-150, -100}, {150, -140}}, textString = "%name")}),
    Documentation(info = "<html>
<p>It draws G_0 v + i_0 on each axis. A large G_0 stands for a short circuit.</p>
</html>"));
end DqLoad;
