within PBC.Interfaces;
connector DqPin "Balanced three-phase terminal in the rotating dq frame"
  Units.Voltage v_d "Direct voltage";
  Units.Voltage v_q "Quadrature voltage";
  flow Units.Current i_d "Direct current into the component";
  flow Units.Current i_q "Quadrature current into the component";
  annotation (Icon(graphics = {
    Ellipse(extent = {{-100, 100}, {100, -100}}, lineColor = {0, 127, 0},
      fillColor = {0, 127, 0}, fillPattern = FillPattern.Solid)}),
    Documentation(info = "<html>
<p>Voltages and currents are amplitudes of one phase, so the power into a component is 1.5 (v_d i_d
+ v_q i_q). All pins of one AC circuit must use the same frame.</p>
</html>"));
end DqPin;
