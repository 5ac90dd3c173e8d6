within PBC;
package UsersGuide "User's guide"
  class Pins "Pins and signals"
    annotation (DocumentationClass = true, Documentation(info = "<html>
<p>A DC pin has a voltage and a current. Every DC voltage is measured against one common return, so
a circuit needs no ground. Interfaces.TwoWire joins such a pin to two pins of the Modelica Standard
Library.</p>
<p>Duty cycles, sources and loads are signal inputs. Connect each to a signal, or give it a value as
a modifier, as in DCSource source(V = 48).</p>
</html>"));
  end Pins;

  class Frames "The dq frame"
    annotation (DocumentationClass = true, Documentation(info = "<html>
<p>A dq pin stands for a balanced three-phase terminal, in a frame that turns with the grid. Its
values are amplitudes of one phase, so 400 V between lines is v_d = 326.6 V.</p>
<p>There are two conventions for the q axis. At the pins of TwoLevelVSC, ModularMultilevel and
ACGrid it lags the d axis. In DqInductor and DqCapacitor it leads if omega is positive. To connect
the two kinds, give those a negative omega.</p>
</html>"));
  end Frames;

  class OwnPlant "Making a plant of your own"
    annotation (DocumentationClass = true, Documentation(info = "<html>
<p>Connect a source, a converter and a load, as Examples.BoostStartUp does. Declare the duty cycle
as an input, and also each source or load that a test should change. Declare each signal that you
want to see as an output.</p>
<pre>
model Mine
  input Real u;
  PBC.Components.DCSource source(V = 12);
  PBC.Components.BoostConverter converter(u = u, L = 47e-6, C = 220e-6);
  PBC.Components.ZILoad load(i_0 = 0, G_0 = 0.1);
  output Real v = converter.v_C;
equation
  connect(source.p, converter.a);
  connect(converter.b, load.p);
end Mine;
</pre>
<p>The command pbcfmi build Mine.mo exports it as an FMU. A scenario that names it as
plant.modelica, with its control and a set-point, gets a controller for it.</p>
</html>"));
  end OwnPlant;

  annotation (DocumentationClass = true, Documentation(info = "<html>
<p>PBC has averaged models of power converters. Start with Examples, which run in open loop. Plants
has complete converters for export as FMUs, and Components has the parts from which they are
connected.</p>
</html>"));
end UsersGuide;
