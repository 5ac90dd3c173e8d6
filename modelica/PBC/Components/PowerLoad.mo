within PBC.Components;
model PowerLoad "Load that draws a constant power"
  extends Interfaces.Shunt;
  Interfaces.RealInput P_0(unit = "W") "Power drawn"
    annotation (Placement(transformation(extent = {{110, -20}, {70, 20}})));
equation
  // The guard lets a converter with no such load start from 0 V.
  p.i = noEvent(if abs(P_0) > 0 then P_0/p.v else 0);
  annotation (Icon(graphics = {
    Rectangle(extent = {{-40, 50}, {40, -50}}, lineColor = {0, 0, 255}),
    Text(extent = {{-35, 30}, {35, -30}}, textString = "P")}),
    Documentation(info = "<html>
<p>It draws the current P_0/v, as a regulated converter downstream does. Its incremental resistance
is negative, so it undamps the circuit that feeds it.</p>
</html>"));
end PowerLoad;
