"""The master by itself: an FMU, a plain Python slave at a slower rate, and a load step."""

import pbcfmi


class Integrator:
    inputs = ["v_C"]
    outputs = ["u"]
    units = {"v_C": "V"}

    def __init__(self) -> None:
        self.u = 0.27

    def step(self, t: float, h: float, v_C: float) -> float:
        self.u += 0.01 * h * (400 - v_C)
        return self.u


(boost,) = pbcfmi.build("boost", out="fmus")

master = pbcfmi.Master("50 us")
master.add("plant", boost, values={"R": 0.05})
master.add("control", Integrator(), every=20)
master.connect("plant.v_C", "control.v_C")
master.connect("control.u", "plant.u")
master.drive("plant.i_0", times=[0, 1], values=[20, 30])

log = master.run(3.0, log_interval="1 ms")
print(log.tail(1).round(2))
