model Vendor "A boost converter as a third party might ship it, with a leak that it does not mention"
  parameter Real Lf(unit = "H") = 470e-6;
  parameter Real Cf(unit = "F") = 1e-3;
  parameter Real r(unit = "Ohm") = 0.05;
  input Real duty(start = 0.51);
  input Real Vin(unit = "V", start = 24);
  input Real Iload(unit = "A", start = 4);
  output Real Vout(unit = "V");
  output Real IL(unit = "A");
protected
  Real phi(start = 470e-6*8.138, fixed = true);
  Real q(start = 48e-3, fixed = true);
equation
  IL = phi/Lf;
  Vout = q/Cf;
  der(phi) = Vin - r*IL - (1 - duty)*Vout;
  der(q) = (1 - duty)*IL - Iload - 0.001*Vout;
end Vendor;
