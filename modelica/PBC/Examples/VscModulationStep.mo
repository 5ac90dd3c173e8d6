within PBC.Examples;
model VscModulationStep "The HVDC plant sheds power after a step of u_q at the start"
  Plants.VscHvdc plant(u_d = 0.404, u_q = -0.06, V_d = 310.27e3, V_2 = 775e3)
    "Plant, from rest at 1200 MW";
  output Units.ActivePower P = plant.P "Active power";
  annotation (experiment(StopTime = 1, Interval = 1e-4, Tolerance = 1e-8));
end VscModulationStep;
