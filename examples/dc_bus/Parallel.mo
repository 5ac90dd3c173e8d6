model Parallel "Two synchronous bucks that feed one 12 V rail from different supplies"
  parameter Real L_a(unit = "H") = 22e-6, L_b(unit = "H") = 47e-6, C(unit = "F") = 660e-6;
  input Real d_a, d_b "Duty cycles";
  input Real v_a(unit = "V", start = 48), v_b(unit = "V", start = 36);
  input Real i_load(unit = "A", start = 0);
  output Real i_a(unit = "A"), i_b(unit = "A"), v(unit = "V");
equation
  L_a*der(i_a) = d_a*v_a - 0.015*i_a - v;
  L_b*der(i_b) = d_b*v_b - 0.03*i_b - v;
  C*der(v) = i_a + i_b - i_load;
end Parallel;
