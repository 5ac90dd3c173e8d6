within PBC.Examples;
model BoostStartUp "A boost converter starts softly into a resistive load"
  Components.DCSource source(V = 278) "Source"
    annotation (Placement(transformation(extent = {{-70, -10}, {-50, 10}})));
  Components.BoostConverter converter(u = 0.27*(1 - exp(-time/0.1)),
    i_L(start = 0, fixed = true), v_C(start = 278, fixed = true)) "Converter"
    annotation (Placement(transformation(extent = {{-10, 20}, {10, 40}})));
  Components.ZILoad load(i_0 = 0, G_0 = 0.1) "Load"
    annotation (Placement(transformation(extent = {{50, -10}, {70, 10}})));
  output Units.Voltage v_C = converter.v_C "Output voltage";
equation
  connect(source.p, converter.a) annotation (Line(points = {{-60, 10}, {-60, 30}, {-10, 30}}));
  connect(converter.b, load.p) annotation (Line(points = {{10, 30}, {60, 30}, {60, 10}}));
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>The duty cycle rises smoothly from 0 to 0.27. Plot v_C to see it rise from the voltage of the
source to about 380 V.</p>
</html>"));
end BoostStartUp;
