model Sepic "SEPIC, 12 V to 18 V"
  parameter Real L_1(unit = "H") = 100e-6;
  parameter Real L_2(unit = "H") = 100e-6;
  parameter Real R(unit = "Ohm") = 0.05;
  parameter Real C_1(unit = "F") = 47e-6;
  parameter Real C_2(unit = "F") = 220e-6;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 12);
  input Real G(unit = "S", start = 0.1);
  input Real i_0(unit = "A", start = 0);
  output Real i_1(unit = "A");
  Real i_2(unit = "A");
  Real v_1(unit = "V");
  output Real v(unit = "V");
equation
  L_1*der(i_1) = v_0 - R*i_1 - (1 - u)*(v_1 + v);
  L_2*der(i_2) = u*v_1 - R*i_2 - (1 - u)*v;
  C_1*der(v_1) = (1 - u)*i_1 - u*i_2;
  C_2*der(v) = (1 - u)*(i_1 + i_2) - G*v - i_0;
end Sepic;
