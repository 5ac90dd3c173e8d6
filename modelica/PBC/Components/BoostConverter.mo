within PBC.Components;
model BoostConverter "Averaged boost converter from pin a to pin b, with inductor and capacitor"
  extends Interfaces.Series;
  parameter Units.Inductance L = 1.12e-3 "Inductance";
  parameter Units.Resistance R = 10e-3 "Series resistance of the inductor";
  parameter Units.Capacitance C = 6.8e-3 "Output capacitance";
  parameter Units.Conductance G = 10e-3 "Leakage conductance of the capacitor";
  parameter Boolean diode = false "Whether the current cannot reverse; for u in {0, 1}"
    annotation (Evaluate = true);
  Interfaces.RealInput u(unit = "1", min = 0, max = 1) "Duty cycle, or the switch's state"
    annotation (Placement(transformation(origin = {0, -90}, extent = {{-20, -20}, {20, 20}},
      rotation = 90)));
  Units.Current i_L(nominal = 50) "Inductor current";
  Units.Voltage v_C(nominal = 400) "Capacitor voltage";
  Units.Voltage v_L "Voltage that drives the inductor";
equation
  v_L = -R*i_L - (1 - u)*v_C + a.v;
  L*der(i_L) = if not diode then v_L elseif i_L <= 0 and v_L < 0 then 0 else v_L;
  C*der(v_C) = (1 - u)*i_L - G*v_C + b.i;
  a.i = i_L;
  b.v = v_C;
  annotation (
    Icon(graphics = {
      Rectangle(extent = {{-70, 70}, {70, -70}}, lineColor = {0, 0, 255}),
      Line(points = {{-70, -70}, {70, 70}}, color = {0, 0, 255}),
      Text(extent = {{-60, 60}, {0, 10}}, textString = "DC"),
      Text(extent = {{0, -10}, {60, -60}}, textString = "DC")}),
    Documentation(info = "<html>
<p>Without the diode the switches conduct both ways. With u in {0, 1} this is the
switched model.</p>
</html>"));
end BoostConverter;
