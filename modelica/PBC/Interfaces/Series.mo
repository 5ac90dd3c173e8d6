within PBC.Interfaces;
partial model Series "Component between two DC pins"
  Pin a "First terminal"
    annotation (Placement(transformation(extent = {{-110, -10}, {-90, 10}})));
  Pin b "Second terminal"
    annotation (Placement(transformation(extent = {{90, -10}, {110, 10}})));
  annotation (Icon(graphics = {
    Line(points = {{-90, 0}, {-70, 0}}, color = {0, 0, 255}),
    Line(points = {{70, 0}, {90, 0}}, color = {0, 0, 255}),
    Text(extent = {{-150, 120}, {150, 80}}, textString = "%name")}),
    Documentation(info = "<html>
<p>Extend it for a part that has two DC pins, such as a cable or a DC-DC converter.</p>
</html>"));
end Series;
