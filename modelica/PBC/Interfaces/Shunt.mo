within PBC.Interfaces;
partial model Shunt "Component between one DC pin and the common return"
  Pin p "DC terminal"
    annotation (Placement(transformation(extent = {{-10, 90}, {10, 110}})));
  annotation (Icon(graphics = {
    Line(points = {{0, 90}, {0, 50}}, color = {0, 0, 255}),
    Line(points = {{0, -50}, {0, -80}}, color = {0, 0, 255}),
    Line(points = {{-30, -80}, {30, -80}}, color = {0, 0, 255}),
    Text(extent = {{-150, -100}, {150, -140}}, textString = "%name")}),
    Documentation(info = "<html>
<p>Extend it for a part between one DC pin and the common return, such as a source or a load.</p>
</html>"));
end Shunt;
