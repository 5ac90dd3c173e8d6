model GatedBoost "A boost with an ideal switch and an ideal diode"
  parameter Real L(unit = "H") = 47e-6;
  parameter Real R_L(unit = "Ohm") = 0.03;
  parameter Real C(unit = "F") = 100e-6;
  parameter Real esr(unit = "Ohm") = 0.02;
  parameter Real R_on(unit = "Ohm") = 0.04;
  parameter Real V_f(unit = "V") = 0.5;
  parameter Real G_off(unit = "S") = 1e-6;
  input Boolean gate;
  input Real v_in(unit = "V", start = 12);
  input Real R(unit = "Ohm", start = 12);
  output Real i_L(unit = "A", start = 3, fixed = true);
  output Real v_C(unit = "V", start = 22, fixed = true);
  output Real v_out(unit = "V");
protected
  Real v_sw, i_sw, i_D, s;
  Boolean blocks(start = true);
equation
  L*der(i_L) = v_in - R_L*i_L - v_sw;
  i_L = i_sw + i_D;
  if gate then v_sw = R_on*i_sw; else i_sw = G_off*v_sw; end if;
  blocks = s < 0;
  v_sw - v_out = V_f + s*(if blocks then 1 else 0.01);
  i_D = s*(if blocks then G_off else 1) + G_off*V_f;
  C*der(v_C) = i_D - v_out/R;
  v_out = v_C + esr*C*der(v_C);
end GatedBoost;
