within PBC.Examples;
model VscOnStiffSource "A VSC with a fixed modulation feeds a grid from rest"
  Components.DCSource source(V = 775e3) "DC source"
    annotation (Placement(transformation(extent = {{-80, -10}, {-60, 10}})));
  Components.Cable cable(i_T(each start = 0, each fixed = true)) "Cable"
    annotation (Placement(transformation(extent = {{-40, 20}, {-20, 40}})));
  Components.TwoLevelVSC converter(u_d = 0.402, u_q = -0.03, i_d(start = 0, fixed = true),
    i_q(start = 0, fixed = true), v(start = 775e3, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{10, 20}, {30, 40}})));
  Components.ACGrid grid(V_d = 310.27e3) "AC grid"
    annotation (Placement(transformation(extent = {{60, 20}, {80, 40}})));
  output Units.ActivePower P = grid.P "Active power";
equation
  connect(source.p, cable.a) annotation (Line(points = {{-70, 10}, {-70, 30}, {-40, 30}}));
  connect(cable.b, converter.dc) annotation (Line(points = {{-20, 30}, {10, 30}}));
  connect(converter.ac, grid.ac) annotation (Line(points = {{30, 30}, {60, 30}}));
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>A source, a cable, a VSC and a grid are connected in a row, and all currents start at 0. Plot P
to see the power settle.</p>
</html>"));
end VscOnStiffSource;
