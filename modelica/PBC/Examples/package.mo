within PBC;
package Examples "Open-loop experiments"
  annotation (Documentation(info = "<html>
<p>Each example runs in open loop, and shows how the components connect. Simulate one, and plot its
output.</p>
</html>"));
end Examples;
