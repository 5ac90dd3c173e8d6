model LossyFlyback "Flyback with ESR and a diode, averaged from its two circuits"
  parameter Real L(unit = "H") = 200e-6;
  parameter Real C(unit = "F") = 470e-6;
  parameter Real N = 0.25;
  parameter Real R_p(unit = "Ohm") = 0.2;
  parameter Real R_s(unit = "Ohm") = 0.02;
  parameter Real r(unit = "Ohm") = 0.03;
  parameter Real V_d(unit = "V") = 0.5;
  parameter Real G(unit = "S") = 0.25;
  input Real u(start = 0.3);
  input Real v_0(unit = "V", start = 48);
  input Real i_0(unit = "A", start = 0);
  output Real i(unit = "A");
  output Real v(unit = "V");
  Real v_off(unit = "V");
equation
  v_off = v + r*(i/N - G*v_off - i_0);
  L*der(i) = u*(v_0 - R_p*i) - (1 - u)*(V_d + R_s*i/N + v_off)/N;
  C*der(v) = ((1 - u)*i/N - G*v - i_0)/(1 + r*G);
end LossyFlyback;
