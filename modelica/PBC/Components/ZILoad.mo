within PBC.Components;
model ZILoad "Load of a conductance and a current sink in parallel"
  extends Interfaces.Shunt;
  Interfaces.RealInput i_0(unit = "A") "Current drawn"
    annotation (Placement(transformation(extent = {{110, 10}, {70, 50}})));
  Interfaces.RealInput G_0(unit = "S", min = 0) "Conductance"
    annotation (Placement(transformation(extent = {{110, -50}, {70, -10}})));
equation
  p.i = G_0*p.v + i_0;
  annotation (Icon(graphics = {
    Rectangle(extent = {{-40, 50}, {40, -50}}, lineColor = {0, 0, 255}),
    Text(extent = {{-35, 30}, {35, -30}}, textString = "ZI")}),
    Documentation(info = "<html>
<p>It draws the current G_0 v + i_0. A negative i_0 makes it a source of current.</p>
</html>"));
end ZILoad;
