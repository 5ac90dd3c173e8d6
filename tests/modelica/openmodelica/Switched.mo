model Switched "The bundled boost with a real switch and diode, which need a gate of 0 or 1"
  parameter Real L(unit = "H") = 1.12e-3, R(unit = "Ohm") = 10e-3;
  parameter Real C(unit = "F") = 6.8e-3, G(unit = "S") = 10e-3;
  parameter Real i_L_start = 53.4, v_C_start = 380;
  input Real u(start = 0), v_0(start = 278), i_0(start = 20), G_0(start = 0.04);
  output Real i_L(start = i_L_start, fixed = true), v_C(start = v_C_start, fixed = true);
  Real s "The diode's current while it conducts, and else its voltage";
  Real v_switch, i_diode;
  Boolean off;
equation
  off = s < 0;
  v_switch - v_C = s*(if off then 1 else 1e-9);
  i_diode = s*(if off then 1e-9 else 1);
  0 = if u > 0.5 then v_switch - 1e-9*(i_L - i_diode) else i_L - i_diode - 1e-9*v_switch;
  L*der(i_L) = v_0 - R*i_L - v_switch;
  C*der(v_C) = i_diode - i_0 - (G + G_0)*v_C;
end Switched;
