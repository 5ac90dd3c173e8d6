within PBC.Components;
model Bridge "Averaged two-level bridge, with no filter and no DC capacitor"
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
equation
  ac.v_d = u_d*dc.v;
  ac.v_q = u_q*dc.v;
  dc.i = -1.5*(u_d*ac.i_d + u_q*ac.i_q);
  annotation (Icon(graphics = {
    Rectangle(extent = {{-70, 70}, {70, -70}}, lineColor = {0, 0, 255}),
    Line(points = {{-70, -70}, {70, 70}}, color = {0, 0, 255}),
    Line(points = {{-90, 0}, {-70, 0}}, color = {0, 0, 255}),
    Line(points = {{70, 0}, {90, 0}}, color = {0, 127, 0}),
    Text(extent = {{-60, 60}, {0, 10}}, textString = "DC"),
    Text(extent = {{0, -10}, {60, -60}}, textString = "AC"),
    Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>It puts u times the DC voltage on its AC pin, and draws the same power from its DC pin.
Modulation is linear up to |u| = 0.577.</p>
</html>"));
end Bridge;
