within PBC;
package Units "SI types"
  type Voltage = Real(final quantity = "ElectricPotential", final unit = "V");
  type Current = Real(final quantity = "ElectricCurrent", final unit = "A");
  type Resistance = Real(final quantity = "Resistance", final unit = "Ohm", min = 0);
  type Conductance = Real(final quantity = "Conductance", final unit = "S", min = 0);
  type Inductance = Real(final quantity = "Inductance", final unit = "H", min = 1e-15);
  type Capacitance = Real(final quantity = "Capacitance", final unit = "F", min = 1e-15);
  type Frequency = Real(final quantity = "Frequency", final unit = "Hz", min = 0);
  type AngularFrequency = Real(final quantity = "AngularFrequency", final unit = "rad/s");
  type ActivePower = Real(final quantity = "Power", final unit = "W");
  type ReactivePower = Real(final quantity = "Power", final unit = "var");
end Units;
