within PBC.Examples;
model BoostDutyStep "The boost plant rings after a step of the duty cycle at the start"
  Plants.Boost plant(u = 0.35, v_0 = 278, i_0 = 20, G_0 = 40e-3) "Plant, from rest at 380 V"
    annotation (Placement(transformation(extent = {{-30, -30}, {30, 30}})));
  output Units.Voltage v_C = plant.v_C "Output voltage";
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>The duty cycle is 0.35 in place of the 0.27 that holds 380 V. Plot v_C to see the lightly damped
resonance that a controller has to damp.</p>
</html>"));
end BoostDutyStep;
