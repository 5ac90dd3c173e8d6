within PBC.Components;
model DCSource "Stiff DC voltage source"
  extends Interfaces.Shunt;
  Interfaces.RealInput V(unit = "V") "Source voltage"
    annotation (Placement(transformation(extent = {{-110, -20}, {-70, 20}})));
equation
  p.v = V;
  annotation (Icon(graphics = {
    Ellipse(extent = {{-50, 50}, {50, -50}}, lineColor = {0, 0, 255}),
    Line(points = {{-25, 10}, {25, 10}}, color = {0, 0, 255}),
    Line(points = {{-25, -10}, {25, -10}}, color = {0, 0, 255})}),
    Documentation(info = "<html>
<p>It holds its pin at the voltage V, whatever current flows.</p>
</html>"));
end DCSource;
