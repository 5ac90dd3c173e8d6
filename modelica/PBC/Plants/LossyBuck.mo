within PBC.Plants;
model LossyBuck "Buck converter with ESR, on-resistance and a diode's drop"
  extends PartialLossy(L = 22e-6, R = 20e-3, C = 100e-6, G = 0, v_C_start = 12,
    v_0(start = 48), i_0(start = 0), G_0(start = 0.4), v_C(nominal = 12));
  parameter Boolean diode = false "Whether the current cannot reverse; for u in {0, 1}"
    annotation (Evaluate = true);
  parameter Units.Current i_L_start = 4.8 "Inductor current at the start";
  Interfaces.RealInput u(unit = "1", min = 0, max = 1, start = 0.252) "Duty cycle"
    annotation (Placement(transformation(extent = {{-120, -60}, {-100, -40}})));
  output Units.Current i_L(nominal = 10, start = i_L_start, fixed = true) "Inductor current";
protected
  Units.Voltage v_L "Voltage that drives the inductor";
equation
  i_fed[1] = i_L;
  feeding[1] = 1;
  v_L = u*(v_0 - R_on*i_L) - (1 - u)*V_d - R*i_L - v_out;
  L*der(i_L) = if not diode then v_L elseif i_L <= 0 and v_L < 0 then 0 else v_L;
  annotation (experiment(Tolerance = 1e-8),
    Documentation(info = "<html>
<p>This is the buck converter with its losses. It adds the ESR of the capacitor, the on-resistance
R_on of the switch and the forward voltage V_d of the rectifier. The output v_out is the voltage at
the terminals.</p>
</html>"));
end LossyBuck;
