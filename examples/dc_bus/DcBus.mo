model DcBus "A source and a battery hold a 380 V bus, which feeds a buck through a filter"
  parameter Real R_load(unit = "Ohm") = 7.2 "It takes 2 kW at 120 V";
  constant Real r(unit = "Ohm") = 0.05 "Resistance of each converter's inductor";
  input Real u_s, u_b, u_l "Duty cycles";
  input Real v_source(unit = "V", start = 200), v_battery(unit = "V", start = 240);
  output Real i_s(unit = "A"), i_c(unit = "A"), i_b(unit = "A"), i_f(unit = "A"), i_l(unit = "A");
  output Real v_s(unit = "V"), v_b(unit = "V"), v_f(unit = "V"), v_l(unit = "V");
equation
  // The source's boost, and its cable to the bus
  1e-3*der(i_s) = v_source - r*i_s - (1 - u_s)*v_s;
  470e-6*der(v_s) = (1 - u_s)*i_s - i_c;
  50e-6*der(i_c) = v_s - 0.2*i_c - v_b;
  // The battery's boost, whose capacitor is the bus
  2e-3*der(i_b) = v_battery - r*i_b - (1 - u_b)*v_b;
  1e-3*der(v_b) = (1 - u_b)*i_b + i_c - i_f;
  // The input filter
  0.4e-3*der(i_f) = v_b - 0.2*i_f - v_f;
  47e-6*der(v_f) = i_f - u_l*i_l;
  // The load's buck
  0.5e-3*der(i_l) = u_l*v_f - r*i_l - v_l;
  100e-6*der(v_l) = i_l - v_l/R_load;
end DcBus;
