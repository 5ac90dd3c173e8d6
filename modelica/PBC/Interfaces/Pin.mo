within PBC.Interfaces;
connector Pin "DC terminal"
  Units.Voltage v "Voltage against the common return";
  flow Units.Current i "Current into the component";
  annotation (Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}, lineColor = {0, 0, 255},
      fillColor = {0, 0, 255}, fillPattern = FillPattern.Solid)}),
    Documentation(info = "<html>
<p>Connected pins have one voltage, and their currents sum to 0. The voltage is measured against a
common return, which needs no wire.</p>
</html>"));
end Pin;
