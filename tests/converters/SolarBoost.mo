model SolarBoost "Boost from a solar panel into a battery"
  parameter Real L(unit = "H") = 220e-6;
  parameter Real C(unit = "F") = 100e-6;
  parameter Real R(unit = "Ohm") = 0.05;
  parameter Real I_s(unit = "A") = 1e-9;
  parameter Real V_T(unit = "V") = 1.7;
  parameter Real R_sh(unit = "Ohm") = 300;
  input Real u(start = 0.3);
  input Real V_b(unit = "V", start = 60);
  input Real I_ph(unit = "A", start = 9);
  output Real i(unit = "A");
  output Real v(unit = "V");
equation
  L*der(i) = v - R*i - (1 - u)*V_b;
  C*der(v) = I_ph - I_s*(exp(v/V_T) - 1) - v/R_sh - i;
end SolarBoost;
