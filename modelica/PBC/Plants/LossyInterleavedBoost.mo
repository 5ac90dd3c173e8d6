within PBC.Plants;
model LossyInterleavedBoost "Interleaved boost with ESR, on-resistance and a diode's drop"
  extends PartialLossy(phases = 2, L = 100e-6, R = 20e-3, C = 470e-6, v_C_start = 100,
    v_0(start = 48), i_0(start = 10), G_0(start = 0.1), v_C(nominal = 100));
  parameter Real k(min = -1, max = 1) = 0 "Mutual inductance of two phases, over L";
  parameter Units.Resistance R_extra[phases] = zeros(phases) "What each phase has beyond R";
  parameter Units.Current i_L_start[phases] = fill(21.017, phases) "Inductor current at the start";
  Interfaces.RealInput u[phases](each unit = "1", each min = 0, each max = 1,
    each start = 0.5242) "Duty cycle"
    annotation (Placement(transformation(extent = {{-120, -60}, {-100, -40}})));
  output Units.Current i_L[phases](each nominal = 10, start = i_L_start, each fixed = true)
    "Inductor current";
equation
  i_fed = i_L;
  feeding = ones(phases) - u;
  L*((1 - k)*identity(phases) + k*ones(phases, phases))*der(i_L) = fill(v_0, phases)
    - (fill(R, phases) + R_extra + R_on*u) .* i_L - feeding .* (fill(V_d, phases) + v_fed);
  annotation (experiment(Tolerance = 1e-8), Documentation(info = "<html>
<p>While one phase feeds the output, the others count with their mean currents. Shifted carriers
overlap less than that, so the averaged loss in the ESR is somewhat too high.</p>
</html>"));
end LossyInterleavedBoost;
