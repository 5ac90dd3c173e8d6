within PBC.Examples;
model BoostStartUp "A boost converter starts softly into a resistive load"
  Components.DCSource source(V = 278) "Source";
  Components.BoostConverter converter(u = 0.27*(1 - exp(-time/0.1)),
    i_L(start = 0, fixed = true), v_C(start = 278, fixed = true)) "Converter";
  Components.ZILoad load(i_0 = 0, G_0 = 0.1) "Load";
  output Units.Voltage v_C = converter.v_C "Output voltage";
equation
  connect(source.p, converter.a);
  connect(converter.b, load.p);
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8));
end BoostStartUp;
