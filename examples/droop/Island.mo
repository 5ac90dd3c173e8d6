model Island "Two grid-forming units feed one load through their lines"
  import PBC.Components.*;
  input Real u_1d, u_1q, u_2d, u_2q "Modulation indices";
  input Real f(unit = "Hz", start = 50) "Speed of the dq frame, which turns with the first unit";
  input Real G_0(unit = "S", start = 0.125) "Conductance of the load";
  Real omega(unit = "rad/s") = 2*3.141592653589793*f;

  DCSource source(V = 750);
  Bridge bridge_1(u_d = u_1d, u_q = u_1q), bridge_2(u_d = u_2d, u_q = u_2q);
  DqInductor inductor_1(omega = omega), inductor_2(omega = omega);
  DqCapacitor capacitor_1(omega = omega), capacitor_2(omega = omega);
  DqInductor line_1(L = 2e-3, R = 0.1, omega = omega), line_2(L = 3e-3, R = 0.15, omega = omega);
  DqLoad load(G_0 = G_0, i_0d = 0, i_0q = 0);

  output Real P_1(unit = "W") =
    1.5*(capacitor_1.v_d*inductor_1.i_d + capacitor_1.v_q*inductor_1.i_q);
  output Real P_2(unit = "W") =
    1.5*(capacitor_2.v_d*inductor_2.i_d + capacitor_2.v_q*inductor_2.i_q);
equation
  connect(source.p, bridge_1.dc);
  connect(bridge_1.ac, inductor_1.a);
  connect(inductor_1.b, capacitor_1.ac);
  connect(inductor_1.b, line_1.a);
  connect(line_1.b, load.ac);

  connect(source.p, bridge_2.dc);
  connect(bridge_2.ac, inductor_2.a);
  connect(inductor_2.b, capacitor_2.ac);
  connect(inductor_2.b, line_2.a);
  connect(line_2.b, load.ac);
end Island;
