model TwoLegs "Four-switch buck-boost, with a duty for each leg"
  parameter Real L(unit = "H") = 10e-6;
  parameter Real C(unit = "F") = 330e-6;
  parameter Real R(unit = "Ohm") = 0.02;
  input Real u_buck(start = 0.5);
  input Real u_boost(start = 0);
  input Real v_0(unit = "V", start = 18);
  input Real G(unit = "S", start = 0.5);
  output Real i(unit = "A");
  output Real v(unit = "V");
equation
  L*der(i) = u_buck*v_0 - R*i - (1 - u_boost)*v;
  C*der(v) = (1 - u_boost)*i - G*v;
end TwoLegs;
