model FilteredDab "Dual active bridge behind a source resistance"
  parameter Real C_1(unit = "F") = 100e-6;
  parameter Real C_2(unit = "F") = 220e-6;
  parameter Real R_s(unit = "Ohm") = 0.5;
  parameter Real X(unit = "Ohm") = 6;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 400);
  input Real G(unit = "S", start = 0.025);
  output Real v_1(unit = "V");
  output Real v(unit = "V");
equation
  C_1*der(v_1) = (v_0 - v_1)/R_s - u*(1 - abs(u))*v/X;
  C_2*der(v) = u*(1 - abs(u))*v_1/X - G*v;
end FilteredDab;
