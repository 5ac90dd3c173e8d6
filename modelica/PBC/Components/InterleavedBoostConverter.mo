within PBC.Components;
model InterleavedBoostConverter "Averaged boost phases in parallel, from pin a to pin b"
  extends Interfaces.Series;
  parameter Integer phases(min = 1) = 2 "Number of phases";
  parameter Units.Inductance L = 100e-6 "Self-inductance of a phase";
  parameter Real k(min = -1, max = 1) = 0 "Mutual inductance of two phases, over L";
  parameter Units.Resistance R[phases] = fill(20e-3, phases) "Resistance of each phase";
  parameter Units.Capacitance C = 470e-6 "Output capacitance";
  parameter Units.Conductance G = 0 "Leakage conductance of the capacitor";
  Interfaces.RealInput u[phases](each unit = "1", each min = 0, each max = 1) "Duty cycles"
    annotation (Placement(transformation(origin = {0, -90}, extent = {{-20, -20}, {20, 20}},
      rotation = 90)));
  Units.Current i_L[phases](each nominal = 20) "Currents of the phases";
  Units.Voltage v_C(nominal = 100) "Capacitor voltage";
equation
  L*((1 - k)*identity(phases) + k*ones(phases, phases))*der(i_L)
    = fill(a.v - v_C, phases) + u*v_C - R .* i_L;
  C*der(v_C) = sum(i_L) - u*i_L - G*v_C + b.i;
  a.i = sum(i_L);
  b.v = v_C;
  annotation (
    Icon(graphics = {
      Rectangle(extent = {{-70, 70}, {70, -70}}, lineColor = {0, 0, 255}),
      Line(points = {{-70, -70}, {70, 70}}, color = {0, 0, 255}),
      Text(extent = {{-60, 60}, {0, 10}}, textString = "DC"),
      Text(extent = {{0, -10}, {60, -60}}, textString = "DC")}),
    Documentation(info = "<html>
<p>Each phase is a boost converter with its own duty cycle u[j], and all charge one capacitor. Any
two inductors have the mutual inductance k L.</p>
</html>"));
end InterleavedBoostConverter;
