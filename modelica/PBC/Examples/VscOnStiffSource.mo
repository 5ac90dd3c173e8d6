within PBC.Examples;
model VscOnStiffSource "A VSC with a fixed modulation feeds a grid from rest"
  Components.DCSource source(V = 775e3) "DC source";
  Components.Cable cable(i_T(each start = 0, each fixed = true)) "Cable";
  Components.TwoLevelVSC converter(u_d = 0.402, u_q = -0.03, i_d(start = 0, fixed = true),
    i_q(start = 0, fixed = true), v(start = 775e3, fixed = true)) "Converter";
  Components.ACGrid grid(V_d = 310.27e3) "AC grid";
  output Units.ActivePower P = grid.P "Active power";
equation
  connect(source.p, cable.a);
  connect(cable.b, converter.dc);
  connect(converter.ac, grid.ac);
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8));
end VscOnStiffSource;
