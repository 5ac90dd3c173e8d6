within PBC;
package Units "SI types"
  type Voltage = Real(final quantity = "ElectricPotential", final unit = "V")
    annotation (Documentation(info = "<html>Voltage in V.</html>"));
  type Current = Real(final quantity = "ElectricCurrent", final unit = "A")
    annotation (Documentation(info = "<html>Current in A.</html>"));
  type Resistance = Real(final quantity = "Resistance", final unit = "Ohm", min = 0)
    annotation (Documentation(info = "<html>Resistance in Ohm.</html>"));
  type Conductance = Real(final quantity = "Conductance", final unit = "S", min = 0)
    annotation (Documentation(info = "<html>Conductance in S.</html>"));
  type Inductance = Real(final quantity = "Inductance", final unit = "H", min = 1e-15)
    annotation (Documentation(info = "<html>Inductance in H.</html>"));
  type Capacitance = Real(final quantity = "Capacitance", final unit = "F", min = 1e-15)
    annotation (Documentation(info = "<html>Capacitance in F.</html>"));
  type Frequency = Real(final quantity = "Frequency", final unit = "Hz", min = 0)
    annotation (Documentation(info = "<html>Frequency in Hz.</html>"));
  type AngularFrequency = Real(final quantity = "AngularFrequency", final unit = "rad/s")
    annotation (Documentation(info = "<html>Angular frequency in rad/s.</html>"));
  type ActivePower = Real(final quantity = "Power", final unit = "W")
    annotation (Documentation(info = "<html>Active power in W.</html>"));
  type ReactivePower = Real(final quantity = "Power", final unit = "var")
    annotation (Documentation(info = "<html>Reactive power in var.</html>"));
  annotation (Documentation(info = "<html>
<p>These types give each variable its SI unit, which an FMU passes on to other tools.</p>
</html>"));
end Units;
