within PBC.Examples;
model CableFeeder "Current builds up in a cable between two sources 3 kV apart"
  Components.DCSource sending(V = 775e3) "Sending end"
    annotation (Placement(transformation(extent = {{-70, -10}, {-50, 10}})));
  Components.Cable cable(i_T(each start = 0, each fixed = true)) "Cable"
    annotation (Placement(transformation(extent = {{-10, 20}, {10, 40}})));
  Components.DCSource receiving(V = 772e3) "Receiving end"
    annotation (Placement(transformation(extent = {{50, -10}, {70, 10}})));
  output Units.Current i = cable.a.i "Total current";
equation
  connect(sending.p, cable.a) annotation (Line(points = {{-60, 10}, {-60, 30}, {-10, 30}}));
  connect(cable.b, receiving.p) annotation (Line(points = {{10, 30}, {60, 30}, {60, 10}}));
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>Plot i to see the current rise, with the time constant of each of the three branches in turn.</p>
</html>"));
end CableFeeder;
