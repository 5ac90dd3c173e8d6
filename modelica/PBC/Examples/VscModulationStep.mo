within PBC.Examples;
model VscModulationStep "The HVDC plant sheds power after a step of u_q at the start"
  Plants.VscHvdc plant(u_d = 0.404, u_q = -0.06, V_d = 310.27e3, V_2 = 775e3)
    "Plant, from rest at 1200 MW"
    annotation (Placement(transformation(extent = {{-30, -30}, {30, 30}})));
  output Units.ActivePower P = plant.P "Active power";
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8),
    Documentation(info = "<html>
<p>The plant starts at rest, and u_q then differs from the value that holds it there. Plot P to see
the power move.</p>
</html>"));
end VscModulationStep;
