within PBC.Components;
model Cable "HVDC cable as three parallel RL branches"
  extends Interfaces.Series;
  parameter Units.Inductance L_T[3] = {0.1203, 0.0604, 0.5596} "Branch inductances";
  parameter Units.Resistance R_T[3] = {530.96, 24.35, 3.20} "Branch resistances";
  Units.Current i_T[3](each nominal = 1e3) "Branch currents from a to b";
equation
  for k in 1:3 loop
    L_T[k]*der(i_T[k]) = -R_T[k]*i_T[k] + a.v - b.v;
  end for;
  a.i = sum(i_T);
  b.i = -a.i;
  annotation (Icon(graphics = {
    Rectangle(extent = {{-70, 40}, {70, -40}}, lineColor = {0, 0, 255}),
    Line(points = {{-70, 0}, {70, 0}}, color = {0, 0, 255}),
    Rectangle(extent = {{-30, 50}, {30, 30}}, fillPattern = FillPattern.Solid),
    Rectangle(extent = {{-30, 10}, {30, -10}}, fillPattern = FillPattern.Solid),
    Rectangle(extent = {{-30, -30}, {30, -50}}, fillPattern = FillPattern.Solid)}),
    Documentation(info = "<html>
<p>Three RL branches in parallel fit the way in which a cable's impedance changes with frequency.
Its capacitance is left to the converters at its ends.</p>
</html>"));
end Cable;
