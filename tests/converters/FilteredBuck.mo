model FilteredBuck "Buck behind an input filter, 48 V to 12 V"
  parameter Real L_f(unit = "H") = 10e-6;
  parameter Real R_f(unit = "Ohm") = 0.05;
  parameter Real C_f(unit = "F") = 47e-6;
  parameter Real L(unit = "H") = 22e-6;
  parameter Real R(unit = "Ohm") = 0.02;
  parameter Real C(unit = "F") = 100e-6;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 48);
  input Real G(unit = "S", start = 0.4);
  input Real i_0(unit = "A", start = 0);
  Real i_f(unit = "A");
  Real v_f(unit = "V");
  output Real i(unit = "A");
  output Real v(unit = "V");
equation
  L_f*der(i_f) = v_0 - R_f*i_f - v_f;
  C_f*der(v_f) = i_f - u*i;
  L*der(i) = u*v_f - R*i - v;
  C*der(v) = i - G*v - i_0;
end FilteredBuck;
