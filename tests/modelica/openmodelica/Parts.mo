package Parts "Converters connected from components, as an engineer draws them"
  connector Pin
    Real v(unit = "V");
    flow Real i(unit = "A");
  end Pin;

  partial model TwoPin
    Pin p, n;
    Real v(unit = "V"), i(unit = "A");
  equation
    v = p.v - n.v;
    i = p.i;
    p.i + n.i = 0;
  end TwoPin;

  model Resistor
    extends TwoPin;
    input Real R(unit = "Ohm");
  equation
    v = R*i;
  end Resistor;

  model Inductor
    extends TwoPin;
    parameter Real L(unit = "H");
  equation
    L*der(i) = v;
  end Inductor;

  model Capacitor
    extends TwoPin;
    parameter Real C(unit = "F");
  equation
    C*der(v) = i;
  end Capacitor;

  model Source
    extends TwoPin;
    input Real V(unit = "V");
  equation
    v = V;
  end Source;

  model Ground
    Pin p;
  equation
    p.v = 0;
  end Ground;

  model Leg "An averaged half bridge, in the usual form that divides by its duty cycle"
    Pin top, middle, bottom;
    input Real d;
    parameter Real dmin = 0.01, dmax = 0.95;
    Real clamped = smooth(0, if d > dmax then dmax elseif d < dmin then dmin else d);
  equation
    top.v - middle.v = (1 - clamped)/clamped*(middle.v - bottom.v);
    bottom.i = (1 - clamped)/clamped*top.i;
    top.i + middle.i + bottom.i = 0;
  end Leg;

  model Buck
    input Real d(start = 0.5), R(unit = "Ohm", start = 4);
    output Real i(unit = "A") = choke.i, v(unit = "V") = bulk.v;
    Source supply(V = 48);
    Leg leg(d = d);
    Inductor choke(L = 100e-6);
    Resistor copper(R = 0.03), load(R = R);
    Capacitor bulk(C = 220e-6);
    Ground ground;
  equation
    connect(supply.p, leg.top);
    connect(leg.middle, choke.p);
    connect(choke.n, copper.p);
    connect(copper.n, bulk.p);
    connect(load.p, bulk.p);
    connect(supply.n, ground.p);
    connect(leg.bottom, ground.p);
    connect(bulk.n, ground.p);
    connect(load.n, ground.p);
  end Buck;

  model TwoCapacitors "A ceramic capacitor in parallel with the bulk one makes the index high"
    extends Buck;
    Capacitor ceramic(C = 22e-6);
  equation
    connect(ceramic.p, bulk.p);
    connect(ceramic.n, ground.p);
  end TwoCapacitors;

  model Sized "An initial algorithm sizes the choke, and a when clause counts overvoltages"
    type Core = enumeration(ferrite, powder);
    function derated
      input Real L, factors[:];
      output Real less;
    algorithm
      less := L;
      for k in 1:size(factors, 1) loop
        less := less*factors[k];
      end for;
    end derated;
    parameter Core core = Core.powder;
    parameter Real ripple(unit = "A") = 1.2, f(unit = "Hz") = 100e3, factors[2] = {0.9, 0.8};
    parameter Real L(unit = "H", fixed = false), C(unit = "F") = 220e-6;
    input Real d(start = 0.5), R(unit = "Ohm", start = 4);
    output Real i(unit = "A"), v(unit = "V");
    output Integer trips(start = 0, fixed = true);
  initial algorithm
    L := 48/4/f/ripple;
    if core == Core.powder then
      L := derated(L, factors);
    end if;
  equation
    L*der(i) = max(0, min(1, d))*48 - 0.03*i - v;
    C*der(v) = i - v/R;
    when v > 30 then
      trips = pre(trips) + 1;
    end when;
  end Sized;

  model ThreeWire "An inverter on a star of chokes with no neutral, so that ia + ib + ic = 0"
    input Real d[3](each start = 0.5), R(unit = "Ohm", start = 4);
    output Real ia(unit = "A") = choke[1].i, ib(unit = "A") = choke[2].i;
    output Real v(unit = "V") = link.v;
    Source supply(V = 400);
    Resistor feeder(R = 0.5), load[3](each R = R);
    Capacitor link(C = 1e-3);
    Leg leg[3](d = d);
    Inductor choke[3](L = {2e-3, 2.1e-3, 2.2e-3});
    Ground ground;
  equation
    connect(supply.p, feeder.p);
    connect(feeder.n, link.p);
    connect(supply.n, ground.p);
    connect(link.n, ground.p);
    for k in 1:3 loop
      connect(leg[k].top, link.p);
      connect(leg[k].bottom, ground.p);
      connect(leg[k].middle, choke[k].p);
      connect(choke[k].n, load[k].p);
    end for;
    connect(load[1].n, load[2].n);
    connect(load[2].n, load[3].n);
  end ThreeWire;
end Parts;
