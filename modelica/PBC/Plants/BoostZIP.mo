within PBC.Plants;
model BoostZIP "Boost converter whose load may also draw constant power; at rest at 380 V by default"
  extends Boost;
  Interfaces.RealInput P_0(unit = "W", start = 0) "Constant power of the load"
    annotation (Placement(transformation(extent = {{120, -70}, {100, -50}})));
  Components.PowerLoad powerLoad "Constant-power load"
    annotation (Placement(transformation(extent = {{20, -40}, {40, -20}})));
equation
  connect(converter.b, powerLoad.p) annotation (Line(points = {{10, 30}, {30, 30}, {30, -20}}));
  connect(P_0, powerLoad.P_0)
    annotation (Line(points = {{110, -60}, {60, -60}, {60, -30}, {39, -30}}));
  annotation (experiment(Tolerance = 1e-8),
    Documentation(info = "<html>
<p>This is Boost with one more input, the constant power P_0. The load then draws i_0 + G_0 v_C +
P_0/v_C.</p>
</html>"));
end BoostZIP;
