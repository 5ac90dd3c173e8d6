model Cuk "Cuk converter, 48 V to 36 V"
  parameter Real L_1(unit = "H") = 1e-3;
  parameter Real L_2(unit = "H") = 1e-3;
  parameter Real R(unit = "Ohm") = 0.05;
  parameter Real C_1(unit = "F") = 220e-6;
  parameter Real C_2(unit = "F") = 470e-6;
  parameter Real G_C(unit = "S") = 1e-3;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 48);
  input Real G(unit = "S", start = 0.1);
  input Real i_0(unit = "A", start = 0);
  output Real i_1(unit = "A");
  Real i_2(unit = "A");
  Real v_1(unit = "V");
  output Real v(unit = "V");
equation
  L_1*der(i_1) = v_0 - R*i_1 - (1 - u)*v_1;
  L_2*der(i_2) = u*v_1 - R*i_2 - v;
  C_1*der(v_1) = (1 - u)*i_1 - u*i_2 - G_C*v_1;
  C_2*der(v) = i_2 - (G + G_C)*v - i_0;
end Cuk;
