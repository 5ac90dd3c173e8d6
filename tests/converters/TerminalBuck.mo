model TerminalBuck "Buck from 48 V, whose output is measured behind the capacitor's ESR"
  parameter Real L(unit = "H") = 15e-6;
  parameter Real C(unit = "F") = 220e-6;
  parameter Real R(unit = "Ohm") = 0.01;
  parameter Real r(unit = "Ohm") = 0.02;
  input Real u(start = 0.25);
  input Real v_0(unit = "V", start = 48);
  input Real load(unit = "A", start = 5);
  output Real i(unit = "A");
  Real v_C(unit = "V");
  output Real v(unit = "V");
equation
  v = v_C + r*C*der(v_C);
  C*der(v_C) = i - load;
  L*der(i) = u*v_0 - R*i - v;
end TerminalBuck;
