within PBC.Interfaces;
model TwoWire "Joins a pin to a circuit that has its own return, such as the Standard Library's"
  Pin dc "To this library's components"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Pin p "To the other circuit's positive wire"
    annotation (Placement(transformation(extent = {{90, 50}, {110, 70}})));
  Pin n "To the other circuit's return"
    annotation (Placement(transformation(extent = {{90, -70}, {110, -50}})));
equation
  dc.v = p.v - n.v;
  dc.i + p.i = 0;
  p.i + n.i = 0;
  annotation (
    Icon(graphics = {
      Line(points = {{-90, 0}, {0, 0}, {0, 60}, {90, 60}}, color = {0, 0, 255}),
      Line(points = {{90, -60}, {0, -60}, {0, -80}}, color = {0, 0, 255}),
      Line(points = {{-30, -80}, {30, -80}}, color = {0, 0, 255}),
      Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>Its pins have the variables and units of the Standard Library's electrical pins, so they connect
to those directly. The other circuit needs its own ground.</p>
</html>"));
end TwoWire;
