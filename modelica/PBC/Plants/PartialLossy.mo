within PBC.Plants;
partial model PartialLossy "Converter with ESR, on-resistance and a diode's drop, and its load"
  parameter Integer phases(min = 1) = 1 "Number of phases";
  parameter Units.Inductance L "Inductance";
  parameter Units.Resistance R "Series resistance of the inductor";
  parameter Units.Capacitance C "Output capacitance";
  parameter Units.Conductance G = 0 "Leakage conductance at the output";
  parameter Units.Resistance ESR = 0 "Series resistance of the capacitor";
  parameter Units.Resistance R_on = 0 "Resistance of the switch while it is on";
  parameter Units.Voltage V_d = 0 "Drop across the rectifier while the switch is off";
  parameter Units.Voltage v_C_start "Capacitor voltage at the start";

  Interfaces.RealInput v_0(unit = "V") "Source voltage"
    annotation (Placement(transformation(extent = {{-120, -10}, {-100, 10}})));
  Interfaces.RealInput i_0(unit = "A") "Load current"
    annotation (Placement(transformation(extent = {{120, 10}, {100, 30}})));
  Interfaces.RealInput G_0(unit = "S", min = 0) "Load conductance"
    annotation (Placement(transformation(extent = {{120, -30}, {100, -10}})));
  Interfaces.RealInput P_0(unit = "W", start = 0) "Constant power of the load"
    annotation (Placement(transformation(extent = {{120, -70}, {100, -50}})));
  output Units.Voltage v_C(start = v_C_start, fixed = true) "Capacitor voltage, behind the ESR";
  output Units.Voltage v_out "Mean voltage at the output";
protected
  Units.Current i_fed[phases] "Current of each phase";
  Real feeding[phases] "Fraction of a period for which each phase feeds the output";
  Units.Voltage v_fed[phases] "Output voltage during that time";
  Units.Current i_drawn "Load current that does not change with the output's ripple";
equation
  i_drawn = i_0 + noEvent(if abs(P_0) > 0 then P_0/v_C else 0);
  v_out = v_C + ESR*(feeding*i_fed - (G + G_0)*v_out - i_drawn);
  C*der(v_C) = feeding*i_fed - (G + G_0)*v_out - i_drawn;
  for j in 1:phases loop
    v_fed[j] = v_C
      + ESR*(feeding*i_fed + (1 - feeding[j])*i_fed[j] - (G + G_0)*v_fed[j] - i_drawn);
  end for;
  annotation (Icon(graphics = {
    Rectangle(extent = {{-100, 100}, {100, -100}}),
    Text(extent = {{-80, 30}, {80, -30}}, textString = "%name")}),
    Documentation(info = "<html>
<p>The output steps across the ESR with each switching, so the load is part of what is averaged.
An inductor sees the voltage v_fed while it feeds the output, and not the mean v_out.
With u in {0, 1} this is the switched model.</p>
</html>"));
end PartialLossy;
