within PBC.Examples;
model CableFeeder "Current builds up in a cable between two sources 3 kV apart"
  Components.DCSource sending(V = 775e3) "Sending end";
  Components.Cable cable(i_T(each start = 0, each fixed = true)) "Cable";
  Components.DCSource receiving(V = 772e3) "Receiving end";
  output Units.Current i = cable.a.i "Total current";
equation
  connect(sending.p, cable.a);
  connect(cable.b, receiving.p);
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8));
end CableFeeder;
