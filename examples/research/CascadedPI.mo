model CascadedPI "A colleague's voltage loop around a current loop"
  parameter Real kv(unit = "A/V") = 2;
  parameter Real Tv(unit = "s") = 0.02;
  parameter Real ki(unit = "1/A") = 0.006;
  parameter Real Ti(unit = "s") = 0.002;
  input Real Vref(unit = "V", start = 380);
  input Real Vdc(unit = "V", start = 380);
  input Real Iin(unit = "A", start = 53.412);
  output Real duty;
  output Real Iref(unit = "A");
protected
  Real xv(start = 53.412, fixed = true);
  Real xi(start = 0.26983, fixed = true);
equation
  Iref = xv + kv*(Vref - Vdc);
  duty = min(max(xi + ki*(Iref - Iin), 0.1), 0.9);
  der(xv) = kv/Tv*(Vref - Vdc);
  der(xi) = (duty - xi)/Ti;
end CascadedPI;
