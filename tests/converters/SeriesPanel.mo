model SeriesPanel "Boost from a panel with series resistance, whose current has no closed form"
  parameter Real L(unit = "H") = 220e-6;
  parameter Real C(unit = "F") = 100e-6;
  parameter Real R(unit = "Ohm") = 0.05;
  parameter Real R_s(unit = "Ohm") = 0.3;
  parameter Real I_s(unit = "A") = 1e-9;
  parameter Real V_T(unit = "V") = 1.7;
  input Real u(start = 0.5);
  input Real V_b(unit = "V", start = 60);
  input Real I_ph(unit = "A", start = 9);
  output Real i(unit = "A");
  output Real v(unit = "V", start = 30);
  output Real i_panel(unit = "A", start = 8);
  output Real p(unit = "W");
equation
  i_panel = I_ph - I_s*(exp((v + R_s*i_panel)/V_T) - 1);
  p = v*i;
  L*der(i) = v - R*i - (1 - u)*V_b;
  C*der(v) = i_panel - i;
end SeriesPanel;
