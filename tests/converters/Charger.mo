model Charger "Half bridge that charges a small battery from a stiff bus"
  parameter Real L(unit = "H") = 500e-6;
  parameter Real C(unit = "F") = 220e-6;
  parameter Real R(unit = "Ohm") = 0.03;
  parameter Real R_cell(unit = "Ohm") = 0.2;
  parameter Real C_cell(unit = "F") = 0.5;
  input Real u(start = 0.5);
  input Real v_0(unit = "V", start = 400);
  output Real i(unit = "A", start = 0, fixed = true);
  output Real v(unit = "V", start = 200, fixed = true);
  output Real v_cell(unit = "V", start = 200, fixed = true);
equation
  L*der(i) = u*v_0 - R*i - v;
  C*der(v) = i - C_cell*der(v_cell);
  v = v_cell + R_cell*C_cell*der(v_cell);
end Charger;
