model LossyBoost "Boost with ESR, on-resistance and a diode, averaged from its two circuits"
  parameter Real L(unit = "H") = 47e-6;
  parameter Real C(unit = "F") = 220e-6;
  parameter Real R(unit = "Ohm") = 0.01;
  parameter Real r(unit = "Ohm") = 0.05;
  parameter Real R_on(unit = "Ohm") = 0.02;
  parameter Real V_d(unit = "V") = 0.5;
  parameter Real G(unit = "S") = 0.05;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 12);
  input Real i_0(unit = "A", start = 2);
  output Real i(unit = "A");
  output Real v(unit = "V");
  Real v_on(unit = "V");
  Real v_off(unit = "V");
  output Real v_out(unit = "V");
equation
  v_on = v - r*(G*v_on + i_0);
  v_off = v + r*(i - G*v_off - i_0);
  v_out = u*v_on + (1 - u)*v_off;
  L*der(i) = u*(v_0 - (R + R_on)*i) + (1 - u)*(v_0 - R*i - V_d - v_off);
  C*der(v) = (1 - u)*i - G*v_out - i_0;
end LossyBoost;
